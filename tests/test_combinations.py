"""Features crossed at random: each combination agrees with a plain dense reference, or is refused by name."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import scipy.sparse

import ooreg
from tests.support import chunks, close, mixed

DATA = mixed(240).assign(x=lambda d: d.x.mask(d.o > 0.08))
FAMILIES = {  # The response, the mean, its slope and the variance.
    None: ("y", lambda eta: eta, np.ones_like, np.ones_like),
    "binomial": ("yes", lambda eta: 1 / (1 + np.exp(-eta)), lambda m: m * (1 - m), lambda m: m * (1 - m)),
    "poisson": ("count", np.exp, lambda m: m, lambda m: m),
    "tweedie(1.5)": ("size", np.exp, lambda m: m, lambda m: m**1.5),
}
CHOICES = {
    "source": ["frames", "iterator", "parquet", "csv", "dask", "dense", "sparse"],
    "weights": [None, "precision", "frequency"],
    "factors": [False, True],
    "offset": [False, True],
    "ridge": [0, 0, 1.5],
    "family": [None, None, *FAMILIES],
    "solver": ["auto", "auto", "cholesky", "lu", "qr", "cg", "mm", "lbfgs", "gd"],
    "vcov": ["classical", "classical", None, "HC0", "HC1", "HC2", "HC3"],
    "cluster": [False, False, True],
    "executor": ["threads"] * 5 + ["cluster"],
    "checkpoint": [False] * 4 + [True],
    "large": [False, True],
}


def columns(frame, factors):
    dummies = pd.get_dummies(frame.a, drop_first=True).to_numpy(float)[:, : 2 * factors]
    return np.c_[frame.x, frame.z, dummies, dummies * frame[["z"]].to_numpy()]


def reference(case):
    rows = DATA.dropna()
    rows = rows.loc[rows.index.repeat(rows.f)] if case["weights"] == "frequency" else rows
    response, mean_of, slope_of, variance_of = FAMILIES[case["family"]]
    x, y = np.c_[np.ones(len(rows)), columns(rows, case["factors"])], rows[response].to_numpy()
    prior, offset = rows.w.to_numpy() ** (case["weights"] == "precision"), rows.o.to_numpy() * case["offset"]
    penalty, coef = np.diag([0] + [case["ridge"]] * (x.shape[1] - 1)), np.zeros(x.shape[1])
    for _ in range(200):
        mean = mean_of(x @ coef + offset)
        weights, scores = (
            prior * slope_of(mean) ** 2 / variance_of(mean),
            prior * (y - mean) * slope_of(mean) / variance_of(mean),
        )
        bread = np.linalg.inv(x.T * weights @ x + penalty)
        coef += bread @ (scores @ x - penalty @ coef) / 2
    leverage = weights * np.einsum("ij,jk,ik->i", x, bread, x)
    count, left, kind = len(x), len(x) - leverage.sum(), case["vcov"]
    if case["cluster"]:
        sums = pd.DataFrame(x * scores[:, None]).groupby(rows.g.to_numpy()).sum().to_numpy()
        is_hc1 = kind == "HC1" or (kind == "classical" and case["family"] is None)
        meat = sums.T @ sums * len(sums) / (len(sums) - 1) * ((count - 1) / left) ** is_hc1
    elif kind in ("classical", None):
        meat = (
            x.T * weights @ x * (1 if case["family"] in ("binomial", "poisson") else (scores**2 / weights).sum() / left)
        )
    else:
        meat = (
            x.T
            * scores**2
            / (1 - leverage) ** {"HC2": 1, "HC3": 2}.get(kind, 0)
            @ x
            * (count / left) ** (kind == "HC1")
        )
    return coef, np.sqrt(np.diag(bread @ meat @ bread)) * (np.nan if kind is None else 1)


def fit_of(case, folder, client):
    response, is_matrix = FAMILIES[case["family"]][0], case["source"] in ("dense", "sparse")
    named = {
        "weights": {"precision": "w", "frequency": "f"}.get(case["weights"]),
        "offset": case["offset"] and "o",
        "cluster": case["cluster"] and "g",
    }
    options = {option: DATA[name] if is_matrix else name for option, name in named.items() if name}
    options |= {name: case[name] for name in ("ridge", "solver", "vcov")} | {
        "weight_type": case["weights"],
        "client": client,
    }
    options |= {"checkpoint": folder / "work"} if case["checkpoint"] else {}
    options |= {"family": case["family"]} if case["family"] else {}
    if is_matrix:
        x = columns(DATA, case["factors"])
        return (ooreg.glm_fit if case["family"] else ooreg.lm_fit)(
            scipy.sparse.csr_array(x) if case["source"] == "sparse" else x, DATA[response], **options
        )
    parts = chunks(DATA, 3)
    if case["source"] in ("parquet", "csv"):
        for number, part in enumerate(parts):
            getattr(part, f"to_{case['source']}")(folder / f"{number}.{case['source']}")
    data = {"frames": parts, "iterator": iter(parts), "dask": dd.from_pandas(DATA, 3)}.get(
        case["source"], f"{folder}/*.{case['source']}"
    )
    return (ooreg.glm if case["family"] else ooreg.lm)(
        f"{response} ~ x + z" + " + a + a:z" * case["factors"], data, **options
    )


def refusal(case):
    if case["family"] is None and case["solver"] in ("lbfgs", "gd"):
        return "solver must be one of"
    if case["cluster"] and case["vcov"] in (None, "HC2", "HC3"):
        return "cluster= does not go with"
    return "solver='mm' needs" if case["solver"] == "mm" and case["family"] not in (None, "binomial") else None


@pytest.mark.parametrize("seed", range(160))
def test_any_combination(seed, tmp_path, request):
    random = np.random.default_rng(seed)
    case = {name: values[random.integers(len(values))] for name, values in CHOICES.items()}
    if case["solver"] in ("mm", "gd", "lbfgs") or (case["solver"] == "cg" and case["family"]):
        case["executor"] = (
            "cluster"
            if case["solver"] == "lbfgs" and not case["factors"] and case["executor"] == "cluster"
            else "threads"
        )
    if case["large"]:
        request.getfixturevalue("large")
    client = request.getfixturevalue("cluster") if case["executor"] == "cluster" else None
    if message := refusal(case):
        with pytest.raises(ooreg.OoregError, match=message):
            fit_of(case, tmp_path, client)
        return
    fit, (coef, se) = fit_of(case, tmp_path, client), reference(case)
    close(fit.coef, coef, 1e-7, 1e-8)
    close(fit.se, se, 1e-6)
