"""From a caller's arguments to a table and the spec of the model to fit on it."""

from __future__ import annotations

from collections.abc import Mapping, Set
from dataclasses import replace
from typing import Any

import numpy as np

from ooreg.design.design import Design
from ooreg.design.spec import Spec, check_present, formula_spec, matrix_spec, option_columns, wanted_columns
from ooreg.errors import DataError, OptionError, listing
from ooreg.options import Options, check_choice
from ooreg.sources.base import Table
from ooreg.sources.dask.table import is_dask
from ooreg.sources.frames.table import Frame, is_a, is_frame
from ooreg.sources.opening import open_matrix, open_table


def formula_input(formula: str, data: Any, options: Options, trials: Any = None) -> tuple[Table, Spec]:
    named = option_columns(options, trials)
    table = open_table(data, wanted_columns(formula, named), options)
    return table, formula_spec(formula, table.names, table.hidden, named, options)


def matrix_input(x: Any, y: Any, intercept: bool, options: Options, trials: Any = None) -> tuple[Table, Spec]:
    check_choice("intercept", intercept, (True, False))
    vectors = {
        "y": y,
        "weights": options.weights,
        "offset": options.offset,
        "trials": trials,
        # Checkpoints know data by the names of its arrays, and an array of folds by that of the clusters.
        **_clusters(options.cluster if options.folds is None else options.folds),
    }
    table = open_matrix(x, {name: vector for name, vector in vectors.items() if vector is not None}, options)
    spec = matrix_spec(table.names, options)
    return table, replace(spec, formula=replace(spec.formula, intercept=intercept))


def _clusters(cluster: Any) -> dict[str, Any]:
    """One array, a pair of arrays, or an array or frame with one column or two."""
    if is_a(cluster, "pandas", "DataFrame") or is_a(cluster, "dask.dataframe", "DataFrame"):
        parts = [cluster.iloc[:, index] for index in range(len(cluster.columns))]
    elif isinstance(cluster, Mapping):
        parts = list(cluster.values())
    elif is_frame(cluster):
        frame = Frame.of(cluster, "cluster")
        parts = [frame.column(name) for name in frame.keys]
    elif isinstance(cluster, list | tuple) and cluster and all(np.ndim(part) == 1 for part in cluster[:3]):
        parts = list(cluster) if len(cluster) <= 3 else list(np.asarray(cluster).T)
    else:
        parts = (
            [cluster[:, index] for index in range(cluster.shape[1])] if getattr(cluster, "ndim", 1) == 2 else [cluster]
        )
    if len(parts) not in (1, 2):
        raise OptionError(f"cluster takes one array or two, not {len(parts)}.")
    return dict(zip(("cluster", "cluster2"), parts, strict=False))


def later_input(design: Design, needed: Set[str], data: Any, vectors: Mapping[str, Any], options: Options) -> Table:
    """New rows for a fitted design. `needed` are its columns that they must have."""
    given = {name: vector for name, vector in vectors.items() if vector is not None}
    if design.matrix is None:
        if given:
            raise OptionError(f"This fit has a formula, so {next(iter(given))} comes from a column of the data.")
        table = open_table(data, needed, options, design.spec.reading)
        check_present(sorted(needed), table.names)
        return table
    if unused := [name for name in given if name not in design.columns]:
        raise OptionError(f"This fit was made without {unused[0]}.")
    info = design.matrix
    zero_based = info.zero_based if options.zero_based is None else options.zero_based
    options = replace(options, n_features=info.width, zero_based=zero_based)
    table = open_matrix(_in_fitted_order(data, info.names), given, options, with_response="y" in needed)
    assert table.matrix is not None
    if table.matrix.width != info.width:
        raise DataError(f"X has {table.matrix.width:,} columns, but the fit has {info.width:,}.")
    if info.names and table.matrix.names not in (None, info.names):
        raise DataError(
            f"X has the columns {listing(table.matrix.names or ())}, but the fit has {listing(info.names)}."
        )
    if absent := sorted(needed - set(table.names)):
        raise OptionError(f"{absent[0]} is needed too: pass {absent[0]}= with a value for each row.")
    return table


def _in_fitted_order(x: Any, names: tuple[str, ...] | None) -> Any:
    if names is None or not (is_frame(x) or is_a(x, "dask.dataframe", "DataFrame")):
        return x
    keys = Frame.of(x._meta if is_dask(x) else x, "X").keys
    if not set(names) <= set(keys):
        return x
    chosen = [keys[name] for name in names]
    return x[chosen] if is_dask(x) or is_a(x, "pandas", "DataFrame") else {key: x[key] for key in chosen}
