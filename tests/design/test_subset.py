"""`subset=` gives the fit of the filtered data, from every source and for every model."""

import json

import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.dataset as ds
import pytest
import scipy.sparse
from sklearn.datasets import dump_svmlight_file

import ooreg
from ooreg.cli import main
from ooreg.errors import DataError, FormulaError, OptionError
from tests.support import chunks, close, mixed, same_fit

DATA = mixed(400).sort_values("i", ignore_index=True)
DATA.loc[::17, "w"] = np.nan
DATA.loc[::23, "x"] = np.nan
CONDITION = "w > 1 & a != 'p' & i <= 10"
MASK = (DATA.w > 1) & (DATA.a != "p") & (DATA.i <= 10)
# No fit may notice what the other rows hold.
DATA.loc[~MASK, ["z", "b"]] = [np.inf, "stray"]
KEPT = DATA[MASK]
FORMULA = "y ~ x + ns(z, df=3) + a + b + C(i)"


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    root = tmp_path_factory.mktemp("subset")
    DATA.to_parquet(root / "one.parquet", row_group_size=50)
    DATA.to_feather(root / "one.arrow")
    for value, part in DATA.groupby("i"):
        for kind in ("parquet", "csv"):
            (own := root / kind / f"i={value}").mkdir(parents=True)
            getattr(part.drop(columns="i"), f"to_{kind}")(own / f"part.{kind}", index=False)
    return root


SOURCES = {
    "pandas": lambda _: DATA,
    "polars": lambda _: pl.from_pandas(DATA),
    "lazy": lambda _: pl.from_pandas(DATA).lazy(),
    "views": lambda _: pa.table(DATA).set_column(3, "b", pa.array(list(DATA.b), pa.string_view())),
    "list": lambda _: chunks(DATA, 5),
    "iterator": lambda _: iter(chunks(DATA, 5)),
    "function": lambda _: lambda: chunks(DATA, 5),
    "dask": lambda _: dd.from_pandas(DATA, npartitions=4),
    "row groups": lambda root: root / "one.parquet",
    "feather": lambda root: root / "one.arrow",
    "hive": lambda root: root / "parquet",
    "csv": lambda root: root / "csv",
    "dataset": lambda root: ds.dataset(root / "parquet", partitioning="hive"),
}


@pytest.mark.parametrize("source", SOURCES)
def test_every_source_gives_the_fit_of_the_filtered_rows(source, folder):
    same_fit(ooreg.lm(FORMULA, SOURCES[source](folder), subset=CONDITION), ooreg.lm(FORMULA, KEPT))


def test_on_workers(folder, cluster):
    for source in ("hive", "dask", "function"):
        same_fit(ooreg.lm(FORMULA, SOURCES[source](folder), subset=CONDITION, client=cluster), ooreg.lm(FORMULA, KEPT))


def test_against_r(r, folder):
    expected = r(
        f"""tidy <- function(fit) list(coef(summary(fit))[, 1], coef(summary(fit))[, 2], nobs(fit))
        list(tidy(lm(y ~ x + z + a, d, subset = {CONDITION})),
             tidy(glm(count ~ x + b, poisson, d, subset = {CONDITION}, control = list(epsilon = 1e-14))))""",
        d=DATA,
    )
    for data in (DATA, folder / "parquet"):
        fits = (
            ooreg.lm("y ~ x + z + a", data, subset=CONDITION),
            ooreg.glm("count ~ x + b", data, family="poisson", subset=CONDITION),
        )
        for fit, (coef, se, nobs) in zip(fits, expected, strict=True):
            close([fit.coef, fit.se], [coef, se], 1e-7)
            assert (fit.nobs, fit.n_dropped) == (nobs, KEPT.x.isna().sum())


def test_a_missing_value_is_not_in_a_list(r, folder):
    conditions = ["!(round(w) %in% c(1, 2))", "round(w) %in% 1:2", "!(round(w) == 1)", "round(w) %in% c(1, NA)"]
    expected = r(f"c({', '.join(f'nobs(lm(y ~ o, d, subset = {text}))' for text in conditions)})", d=DATA)
    assert [ooreg.lm("y ~ o", folder / "one.parquet", subset=text).nobs for text in conditions] == expected


def test_every_model(folder):
    for fit in (
        lambda data, **own: ooreg.lm("y ~ x + z | b + h", data, cluster="g", **own),
        lambda data, **own: ooreg.lm("y ~ x | z ~ f + o", data, **own),
        lambda data, **own: ooreg.glm("count ~ x + z | b", data, family="poisson", **own),
        lambda data, **own: ooreg.lm("y ~ z + w", data, missing="raise", vcov="HC3", **own),
    ):
        same_fit(fit(folder / "parquet", subset=CONDITION), fit(KEPT), 1e-7)
    path = ooreg.elastic_net("y ~ x + z + b", folder / "parquet", folds="f", subset=CONDITION)
    close(path.coef, ooreg.elastic_net("y ~ x + z + b", KEPT, folds="f").coef, 1e-7, 1e-9)


@pytest.mark.parametrize("condition", ["row >= 52000", "row % 97 == 0", "row < 300 | row > 20000"])
def test_a_sample_that_the_subset_has_emptied_does_no_harm(condition, sampled):
    data = mixed(60_000)[["x", "a", "count"]].assign(row=range(60_000))
    fit = ooreg.glm("count ~ x + a", chunks(data, 8), family="poisson", subset=condition)
    kept = data.query(condition.replace("|", "or"))
    same_fit(fit, ooreg.glm("count ~ x + a", kept, family="poisson"), 1e-7)


def test_masks_and_positions():
    expected, positions = ooreg.lm(FORMULA, KEPT), np.flatnonzero(MASK)
    unsure = MASK.astype("boolean").mask(DATA.w.isna())
    for subset in (MASK, MASK.to_numpy(), list(MASK), unsure, positions, list(positions[::-1])):
        same_fit(ooreg.lm(FORMULA, DATA, subset=subset), expected)
    same_fit(ooreg.lm(FORMULA, chunks(DATA, 3), subset=positions), expected)
    same_fit(ooreg.lm(FORMULA, DATA.assign(**{"in use": MASK}), subset="in use"), expected)
    drawn = np.random.default_rng(0).choice(positions, 900)
    same_fit(ooreg.lm(FORMULA, DATA, subset=drawn), ooreg.lm(FORMULA, DATA.iloc[drawn]))
    same_fit(ooreg.lm("y ~ .", DATA[["y", "x"]], subset=slice(5, 90)), ooreg.lm("y ~ x", DATA[5:90]))


def test_matrices(tmp_path):
    x, y, mask = DATA[["o", "n"]].to_numpy(), DATA.y.to_numpy(), MASK.to_numpy()
    expected = ooreg.lm_fit(x[mask], y[mask])
    for matrix in (x, scipy.sparse.csr_array(x), da.from_array(x, chunks=(150, 2))):
        for subset in (mask, np.flatnonzero(mask)):
            same_fit(ooreg.lm_fit(matrix, y, subset=subset), expected)
    dump_svmlight_file(x, y, str(tmp_path / "x.svm"))
    np.savetxt(tmp_path / "mask.txt", mask)
    same_fit(ooreg.lm_fit(tmp_path / "x.svm", subset=tmp_path / "mask.txt"), expected)
    same_fit(ooreg.lm_fit(x[:200], y[:200], subset=mask[:200]).update(x[200:], y[200:], subset=mask[200:]), expected)
    np.savetxt(tmp_path / "mask.txt", 2 * mask)
    with pytest.raises(DataError, match="has the value 2"):
        ooreg.lm_fit(x, y, subset=tmp_path / "mask.txt")


def test_a_fit_keeps_its_condition(tmp_path):
    formula, (first, second) = "y ~ x + a", chunks(DATA, 2)
    expected, fit = ooreg.lm(formula, KEPT), ooreg.lm(formula, first, subset=CONDITION)
    fit.save(tmp_path / "fit.ooreg")
    whole = ooreg.load(tmp_path / "fit.ooreg").update(second)
    same_fit(whole, expected)
    same_fit(fit.update(second, subset=MASK[200:]), expected)
    assert "w > 1" in whole.summary().splitlines()[1]
    assert whole.summary(DATA).splitlines()[3:6] == expected.summary(KEPT).splitlines()[3:6]
    close(whole.predict(KEPT[["x", "a"]]), expected.predict(KEPT))
    pooled = ooreg.merge([ooreg.lm(formula, DATA, subset=part) for part in ("i <= 9", "i > 9")])
    same_fit(pooled.update(first), ooreg.lm(formula, [DATA, first]))


def test_a_checkpoint_knows_its_subset(folder, tmp_path):
    for name, data, same, other in (("a", folder / "parquet", "i < 10", "i < 11"), ("b", DATA, MASK, ~MASK)):
        first = ooreg.lm("y ~ x", data, subset=same, checkpoint=tmp_path / name)
        same_fit(ooreg.lm("y ~ x", data, subset=same, checkpoint=tmp_path / name), first, 0)
        for subset in (other, None):
            with pytest.raises(OptionError, match="belongs to"):
                ooreg.lm("y ~ x", data, subset=subset, checkpoint=tmp_path / name)


def test_the_command_line(folder, capsys):
    assert main(["fit", FORMULA, str(folder / "csv"), "--subset", CONDITION, "--weights", "1 / n", "--json"]) == 0
    coef = list(json.loads(capsys.readouterr().out)["coef"].values())
    close(coef, ooreg.lm(FORMULA, KEPT.assign(v=1 / KEPT.n), weights="v").coef)


@pytest.mark.parametrize(
    ("subset", "error", "message"),
    [
        ("i > 99", DataError, "rows of the subset count: i > 99"),
        ("f", FormulaError, "must be true or false"),
        ("scale(x) > 1", FormulaError, "row by row"),
        ("xx > 1", FormulaError, "no column 'xx'"),
        ("a = 'p'", FormulaError, "Bad subset: expected the end"),
        ("in use", FormulaError, "no column 'in use'"),
        ("1 < 2", FormulaError, "uses no column"),
        (MASK[1:].to_numpy(), DataError, "400 rows, but subset has 399"),
        (MASK[::-1], DataError, "different orders"),
        (MASK.astype(int), OptionError, "For a mask"),
        ([-1, 2], OptionError, "position -1"),
        ([400], OptionError, "position 400"),
        ([0.5, 2], OptionError, "whole positions"),
        (True, OptionError, "subset must"),
    ],
)
def test_refusals(subset, error, message):
    with pytest.raises(error, match=message):
        ooreg.lm("y ~ x + a", DATA, subset=subset)


def test_refusals_that_depend_on_the_data(folder):
    with pytest.raises(OptionError, match="needs a frame in memory"):
        ooreg.lm("y ~ x", folder / "parquet", subset=MASK)
    with pytest.raises(DataError, match="rows of the subset count"):
        ooreg.lm("y ~ x", folder / "parquet", subset="i > 99")
    with pytest.raises(OptionError, match="not row labels"):
        ooreg.lm("y ~ x", DATA[::-1], subset=pd.Index([1, 2, 3]))
    with pytest.raises(OptionError, match="no named columns"):
        ooreg.lm_fit(DATA[["o"]], DATA.y, subset="o > 0")
