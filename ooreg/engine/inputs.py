"""From a caller's arguments to a table and the spec of the model to fit on it."""

from __future__ import annotations

import os
import re
from collections.abc import Iterable, Mapping, Set, Sized
from dataclasses import replace
from typing import Any

import numpy as np

from ooreg.design.design import Design
from ooreg.design.row_options import option_expressions, possible_columns
from ooreg.design.spec import Spec, check_present, formula_spec, matrix_spec, option_columns, wanted_columns
from ooreg.design.subset import reusable
from ooreg.design.syntax import column, parse_expression
from ooreg.errors import DataError, OptionError, count_of, listing
from ooreg.options import Options, check_choice
from ooreg.sources.base import Table, is_a
from ooreg.sources.dask.table import is_dask
from ooreg.sources.frames.arrays import as_responses, response_columns
from ooreg.sources.frames.given import COPIES, MASK, rows_in_memory, subset_array, with_arrays
from ooreg.sources.frames.table import Frame, is_frame
from ooreg.sources.opening import open_matrix, open_table

_ARRAY_OPTIONS = ("weights", "offset", "trials", "cluster")
_MOST_LISTED_CLUSTERINGS = 3
"""One more than is allowed, so that three get their own error."""


def formula_input(
    formula: str, data: Any, options: Options, trials: Any = None, *, binomial: bool = False, several: bool = False
) -> tuple[Table, Spec]:
    """`binomial` says that a response `cbind(s, f)` counts successes and failures, and `several` that it is a list."""
    given = {"weights": options.weights, "offset": options.offset, "folds": options.folds, "trials": trials}
    arrays = {f"({name})": value for name, value in given.items() if _is_array(value)}
    texts: dict[str, Any] = {name: f"({name})" if _is_array(value) else value for name, value in given.items()}
    texts["cluster"] = _cluster_texts(options.cluster, arrays)
    trials, subset = texts.pop("trials"), options.subset
    named = option_columns(replace(options, **texts, subset=None if _is_array(subset) else subset), trials)
    table = open_table(data, wanted_columns(formula, named), options)
    if _is_array(subset):
        arrays |= (chosen := subset_array(subset, data, rows_in_memory(table, "subset")))
        named["subset"] = list(chosen)
    table = with_arrays(table, arrays, data)
    return table, formula_spec(formula, table.names, table.hidden, named, options, binomial=binomial, several=several)


def _is_array(value: Any) -> bool:
    return not isinstance(value, str | bytes) and isinstance(value, Sized | slice) and getattr(value, "ndim", 1) > 0


def _cluster_texts(cluster: Any, arrays: dict[str, Any]) -> Any:
    """Its arrays go into `arrays`, and their names take their places. A short list holds clusterings, not labels."""
    is_short = isinstance(cluster, list | tuple) and len(cluster) <= _MOST_LISTED_CLUSTERINGS
    if not _is_array(cluster) or (is_short and not any(map(_is_array, cluster))):
        return cluster
    parts = list(cluster) if is_short else list(_clusters(cluster).values())
    names = [f"(cluster{number if number > 1 else ''})" for number in range(1, len(parts) + 1)]
    arrays |= {name: part for name, part in zip(names, parts, strict=True) if _is_array(part)}
    return [name if name in arrays else part for name, part in zip(names, parts, strict=True)]


def _matrix_subset(x: Any, y: Any, subset: Any) -> dict[str, Any]:
    """The mask or the positions, as one more per-row array."""
    if subset is None:
        return {}
    if isinstance(subset, str) and not os.path.exists(subset) and re.search(r"[<>!]|==| in |%in%", subset):
        raise OptionError("A matrix has no named columns for a condition. Give subset a mask or positions.")
    lengths = [len(y)] if isinstance(y, list) else []
    lengths += [own.shape[0] for own in (x, y) if getattr(own, "shape", ()) and isinstance(own.shape[0], int)]
    return subset_array(subset, x, next(iter(lengths), None))


def matrix_input(
    x: Any, y: Any, intercept: bool, options: Options, trials: Any = None, *, several: bool = False
) -> tuple[Table, Spec]:
    """`several` allows a y with more than one column."""
    check_choice("intercept", intercept, (True, False))
    vectors = {
        "y": y,
        **as_responses(response_columns(y).values() if several else ()),
        "weights": options.weights,
        "offset": options.offset,
        "trials": trials,
        # Checkpoints know data by the names of its arrays, and an array of folds by that of the clusters.
        **_clusters(options.cluster if options.folds is None else options.folds),
    }
    chosen = _matrix_subset(x, y, options.subset)
    table = open_matrix(x, {name: vector for name, vector in vectors.items() if vector is not None} | chosen, options)
    spec = matrix_spec(table.names, options)
    if not several:
        _check_one_response(table)
    return table, replace(spec, formula=replace(spec.formula, intercept=intercept), subset=_text_of(chosen))


def _check_one_response(table: Table) -> None:
    if "y1" in table.names:
        raise DataError("y has several columns, which only lm_fit takes.")


def _text_of(chosen: Mapping[str, Any]) -> str | None:
    return next((column(name).text for name in chosen), None)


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


def own_rows(
    design: Design, needed: Set[str], data: Any, vectors: Mapping[str, Any], options: Options
) -> tuple[Table, str | None]:
    """As `later_input`, with the subset to take of them: the caller's, or else the fit's own condition."""
    if design.matrix is not None:
        chosen = _matrix_subset(data, vectors.get("y"), options.subset)
        return later_input(design, needed, data, {**vectors, **chosen}, options), _text_of(chosen)
    if _is_array(options.subset):
        table = later_input(design, needed, data, vectors, options)
        chosen = subset_array(options.subset, data, rows_in_memory(table, "subset"))
        return with_arrays(table, chosen, data), _text_of(chosen)
    subset = reusable(design.spec.subset) if options.subset is None else options.subset
    if not isinstance(subset, str | None):
        raise OptionError(f"subset must be a condition as text, a mask or positions, not {subset!r}.")
    table = later_input(design, needed, data, vectors, options, possible_columns(subset) if subset else ())
    if subset is not None:
        is_own = options.subset is None
        (node,) = [parse_expression(subset)] if is_own else option_expressions("subset", subset, table.names)
        check_present(node.columns(), table.names)
        subset = node.text
    return table, subset


def later_input(
    design: Design, needed: Set[str], data: Any, vectors: Mapping[str, Any], options: Options, also: Iterable[str] = ()
) -> Table:
    """New rows for a fitted design. `needed` are its columns that they must have; `also` may be read too."""
    given = {name: vector for name, vector in vectors.items() if vector is not None}
    if "cluster" in given:
        given |= _clusters(given["cluster"])
    if design.matrix is None:
        for name in (name for name in given if f"({name})" not in design.columns):
            raise OptionError(f"This fit has a formula, so {name} comes from a column of the data.")
        table = open_table(data, {*needed, *also}, options, design.spec.reading)
        table = with_arrays(table, {f"({name})": vector for name, vector in given.items()}, data)
        for name in (name for name in _ARRAY_OPTIONS if f"({name})" in needed - set(table.names)):
            raise OptionError(f"This fit's {name} came as an array: pass {name}= with a value for each row.")
        check_present(sorted(needed), table.names)
        return table
    if unused := [name for name in given if name not in (*design.columns, MASK, COPIES)]:
        raise OptionError(f"This fit was made without {unused[0]}.")
    info = design.matrix
    zero_based = info.zero_based if options.zero_based is None else options.zero_based
    options = replace(options, n_features=info.width, zero_based=zero_based)
    table = open_matrix(_in_fitted_order(data, info.names), given, options, with_response="y" in needed)
    assert table.matrix is not None
    if table.matrix.width != info.width:
        raise DataError(f"X has {count_of(table.matrix.width, 'column')}, but the fit has {info.width:,}.")
    if info.names and table.matrix.names not in (None, info.names):
        raise DataError(
            f"X has the columns {listing(table.matrix.names or ())}, but the fit has {listing(info.names)}."
        )
    if "y" in needed:
        _check_one_response(table)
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
