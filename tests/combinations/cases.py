"""Cases that cross the features: which go together, and the call that each case stands for."""

import itertools
import pickle
import random
from typing import NamedTuple

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import scipy.sparse
from scipy import special

import ooreg
from tests.support import chunks, mixed

SMOOTHS = ["s(v, k=5)", "te(u, v, k=c(3, 5))", "s(v, bs='ps', k=8, by=side)"]
RANDOM = ["(1 | g)", "(v || g) + (1 | h)", "s(v, k=5) + (1 | g)"]
CHOICES = {  # The first of each is the plainest.
    "source": ["frame", "frames", "iterator", "parquet", "csv", "dask", "polars", "dense", "sparse"],
    "subset": [None, "condition", "mask"],
    "weights": [None, "precision", "frequency", "expression"],
    "offset": [False, True],
    "factor": [None, "treatment", "sum", "SAS"],
    "effects": [None, "b", "b + i", "b[v]"],
    "instruments": [False, True],
    "by": [False, True],
    "responses": [False, True],
    "family": [None, "binomial", "trials", "poisson", "tweedie(1.5)", "negative_binomial", "multinomial"],
    "penalty": [None, "ridge", "lasso"],
    "tuned": [None, *SMOOTHS, *RANDOM],
    "solver": ["auto", "cholesky", "lu", "qr", "cg", "mm", "lbfgs", "gd"],
    "vcov": ["classical", None, "HC0", "HC1", "HC2", "HC3", "DK"],
    "cluster": [None, "g", "g + h"],
    "executor": ["threads", "cluster"],
    "checkpoint": [False, True],
    "large": [False, True],
    "stored": [None, "saved", "pickled"],
}
PLAIN = {name: values[0] for name, values in CHOICES.items()}
RESPONSES = {None: "y", "binomial": "yes", "trials": "wins", "poisson": "count", "tweedie(1.5)": "size"}
RESPONSES |= {"negative_binomial": "spread", "multinomial": "kind"}
_COSTLY = ("source", "solver", "executor", "checkpoint", "by", "large")
"""These stay plain unless that would miss a pair."""
_VARIANTS = (*SMOOTHS[1:], *RANDOM[1:])
"""These are read and solved as the first of their kind is, so they get no case of their own for another route."""
_TOUCHED = {
    "source": ("subset", "weights", "by", "responses", "penalty", "tuned", "executor", "checkpoint"),
    "vcov": ("weights", "effects", "instruments", "by", "responses", "family", "penalty", "tuned", "cluster", "large"),
    "executor": ("source", "subset", "effects", "instruments", "by", "responses", "penalty", "cluster", "checkpoint"),
    "solver": ("weights", "effects", "instruments", "by", "responses", "penalty", "tuned", "cluster", "large"),
}
RIDGE, LASSO, CONDITION = 1.5, 0.01, "c != 'out'"


def table(rows):
    """The rows outside the subset have a level and values of their own, which no fit of it may notice.

    Every response but `kind` bends with `u` and `v`, so that a smooth's penalty matters.
    """
    frame, draw = mixed(rows), np.random.default_rng(1)
    u, v, e = draw.normal(size=(3, rows))
    is_out = draw.random(rows) < 0.15
    bend = np.sin(2 * v) / 2 + np.cos(u) / 3
    chance = special.expit(frame.x / 10 - 1 + 2 * bend)
    return frame.assign(
        x=frame.x.mask(frame.o > 0.08),
        a=frame.a.mask(is_out, "s"),
        c=np.where(is_out, "out", "in"),
        u=u,
        v=v,
        e=e,
        d=u + e / 2 + frame.y / 4,
        side=np.where(e > 0, "right", "left"),
        y=frame.y + 2 * bend + np.cos(frame.g) + v * np.sin(frame.g) / 2 + np.cos(frame.h) / 2,
        yes=draw.binomial(1, chance),
        wins=draw.binomial(frame.n, chance),
        count=draw.poisson(4 * np.exp(frame.x / 10 + bend)),
        size=frame["size"] * np.exp(bend),
        spread=draw.negative_binomial(2, 2 / (2 + 4 * np.exp(frame.x / 10 + bend))),
        kind=draw.choice(["one", "three", "two"], rows),
    )


DATA = table(600)


class Case(NamedTuple("Case", [(name, object) for name in CHOICES])):
    def __str__(self):
        return ",".join(f"{name}={value}" for name, value in self._asdict().items() if value != PLAIN[name])

    @property
    def is_matrix(self):
        return self.source in ("dense", "sparse")

    @property
    def is_iterative(self):
        return self.solver in ("cg", "mm", "lbfgs", "gd")

    @property
    def is_expressible(self):
        """Whether there is a way to write it."""
        if self.responses and self.family in ("binomial", "trials"):  # There, cbind counts successes and failures.
            return False
        if not self.is_matrix:
            return self.subset != "mask" or self.source == "frame"
        needs_formula = self.effects or self.instruments or self.tuned or self.factor in ("sum", "SAS")
        return not (needs_formula or self.subset == "condition" or self.weights == "expression")

    @property
    def is_slow(self):
        """It takes hundreds of passes; or dozens, each of which is a file or a round trip."""
        is_long = self.is_iterative or self.family == "negative_binomial" or (self.tuned and self.family)
        is_alone = self.effects or self.instruments or self.tuned or self.solver in ("lu", "qr") or self.vcov == "DK"
        is_long = is_long or (self.by and is_alone)
        is_remote = self.executor == "cluster" or self.checkpoint
        return bool((is_long and is_remote) or (self.solver in ("gd", "mm") and (self.factor or self.responses)))

    def refusals(self):
        """For each reason against it, a pattern that the message would have."""
        is_glm, is_classes, is_path = bool(self.family), self.family == "multinomial", self.penalty == "lasso"
        is_robust, needs_leverage = self.vcov not in ("classical", None) or self.cluster, self.vcov in ("HC2", "HC3")
        is_panel = self.effects or self.instruments
        reasons = {
            "solver must be one of": not is_glm and self.solver in ("lbfgs", "gd"),
            "solver='mm' needs": self.solver == "mm" and self.family not in (None, "binomial", "trials"),
            "cluster=": self.cluster and self.vcov in (None, "HC2", "HC3", "DK"),
            "checkpoint=": self.checkpoint and self.source == "polars",
            "contrasts": self.factor == "sum" and self.penalty,
            "absorbed effects": self.effects and (needs_leverage or self.is_iterative),
            "[Ii]nstruments": self.instruments and (is_glm or self.penalty or self.is_iterative),
            "by=": self.by and self.is_matrix,
            "Theta": self.family == "negative_binomial" and is_path,
            "responses|one value per row|cbind": self.responses and (is_glm or is_path or self.by or self.instruments),
            "multinomial": is_classes
            and (
                is_panel
                or is_path
                or self.offset
                or self.by
                or self.vcov in ("HC2", "HC3", "DK")
                or self.solver not in ("auto", "cholesky", "cg")
            ),
            "path|does not apply|by= goes with": is_path
            and (is_panel or self.by or self.solver != "auto" or self.vcov != "classical" or self.cluster),
            "Smooths|Random effects": self.tuned
            and (is_panel or self.responses or is_classes or self.penalty or is_robust or self.is_iterative),
            "Random effects": self.tuned in RANDOM and (is_glm or self.solver == "qr"),
        }
        return [pattern for pattern, holds in reasons.items() if holds]


def case_with(**values):
    return Case(**PLAIN | values)


def _pairs(values):
    return itertools.combinations(values.items(), 2)


def every_pair():
    """Each pair of choices from two features."""
    for first, second in itertools.combinations(CHOICES, 2):
        for values in itertools.product(CHOICES[first], CHOICES[second]):
            yield dict(zip((first, second), values, strict=True))


def covering(seed):
    """Cases that can be fitted, among which is every pair of choices that can. Each is grown from a missing pair.

    A choice that is costly, or is one of many, gets a case of its own only beside the features that it touches.
    """
    draw, seen, cases = random.Random(seed), set(), []

    def is_allowed(values):
        case = case_with(**values)
        return case.is_expressible and not case.is_slow and not case.refusals()

    def gain(values, name, value):
        own, luck = (name, value), (value == PLAIN[name]) / 2 if name in _COSTLY else draw.random()
        return sum((own, other) not in seen and (other, own) not in seen for other in values.items()) + luck

    pairs = [pair for pair in every_pair() if all(set(pair) <= {name, *_TOUCHED.get(name, pair)} for name in pair)]
    pairs = [pair for pair in pairs if not (pair.get("tuned") in _VARIANTS and set(pair) & set(_COSTLY) - {"by"})]
    for pair in draw.sample(pairs, len(pairs)):
        # Some solvers need a family.
        values = next(filter(is_allowed, (pair, {"family": "binomial"} | pair)), None)
        if values is None or tuple(pair.items()) in seen:
            continue
        for name in draw.sample(others := [name for name in CHOICES if name not in values], len(others)):
            allowed = [value for value in CHOICES[name] if is_allowed(values | {name: value})]
            values = values | {name: max(allowed, key=lambda value: gain(values, name, value))}
        cases.append(case_with(**values))
        seen.update(_pairs(cases[-1]._asdict()))
    return cases


def regressors(case, frame):
    """By the names that the fit gives them."""
    columns = {"x": frame.x, "z": frame.z} | ({"d": frame.d} if case.instruments else {})
    if case.factor:
        levels = sorted(set(frame.a[frame.c == "in"] if case.subset else frame.a))
        for level in levels[1:] if case.factor == "treatment" else levels[:-1]:
            is_sum = case.factor == "sum"
            name, values = f"a[{'S' if is_sum else 'T'}.{level}]", 1.0 * (frame.a == level)
            columns[name] = values - is_sum * (frame.a == levels[-1])
            columns[f"z:{name}"] = columns[name] * frame.z
    return pd.DataFrame(columns)


def formula_of(case, response=None):
    own = "cbind(wins, n - wins)" if case.family == "trials" else RESPONSES[case.family]
    terms = " + ".join(filter(None, ["x + z", case.factor and "a + z:a", case.tuned]))
    right = " | ".join(filter(None, [terms, case.effects, case.instruments and "d ~ u + e"]))
    return f"{response or (f'cbind({own}, size)' if case.responses else own)} ~ {right}"


def source_of(case, frame, folder):
    parts = chunks(frame, 3)
    if case.source in ("parquet", "csv"):
        for number, part in enumerate(parts):
            getattr(part, f"to_{case.source}")(folder / f"{number}.{case.source}")
        return f"{folder}/*.{case.source}"
    if case.is_matrix:
        x = regressors(case, frame).to_numpy()
        return scipy.sparse.csr_array(x) if case.source == "sparse" else x
    if case.source in ("dask", "polars"):
        return dd.from_pandas(frame, 3) if case.source == "dask" else pl.from_pandas(frame).lazy()
    return {"frame": frame, "frames": parts, "iterator": iter(parts)}[case.source]


def options_of(case, frame):
    named = {
        "weights": {"precision": "w", "frequency": "f", "expression": "1 / n"}.get(case.weights),
        "offset": case.offset and "o",
        "cluster": case.cluster,
        "time": case.vcov == "DK" and "h",
        "trials": case.is_matrix and case.family == "trials" and "n",
    }
    options = {
        option: frame[text.split(" + ")].squeeze() if case.is_matrix else text for option, text in named.items() if text
    }
    chosen = {
        "subset": {"condition": CONDITION, "mask": (frame.c == "in").to_numpy()}.get(case.subset),
        "weight_type": "frequency" if case.weights == "frequency" else None,
        "contrasts": {"a": f"contr.{case.factor}"} if case.factor in ("sum", "SAS") else None,
        "family": "binomial" if case.family == "trials" else case.family,
        "by": "t" if case.by else None,
        "ridge": RIDGE if case.penalty == "ridge" else None,
        "lambdas": [LASSO] if case.penalty == "lasso" else None,
    }
    options |= {name: value for name, value in chosen.items() if value is not None}
    options |= {name: getattr(case, name) for name in ("solver", "vcov") if getattr(case, name) != PLAIN[name]}
    return options | ({"folds": 3} if case.penalty == "lasso" else {})


def fit_to(case, data, frame=DATA, response=None, **options):
    """`frame` has the arrays for a fit to a matrix."""
    name = "elastic_net" if case.penalty == "lasso" else "glm" if case.family else "lm"
    options = options_of(case, frame) | options
    if not case.is_matrix:
        return getattr(ooreg, name)(formula_of(case, response), data, **options)
    own = response or RESPONSES[case.family]
    return getattr(ooreg, f"{name}_fit")(data, frame[[own, "size"] if case.responses else own], **options)


def fit_of(case, folder, frame=DATA, response=None, **options):
    options |= {"checkpoint": folder / "work"} if case.checkpoint else {}
    fit = fit_to(case, source_of(case, frame, folder), frame, response, **options)
    if case.stored == "saved":
        fit.save(folder / "fit.ooreg")
        return ooreg.load(folder / "fit.ooreg")
    return pickle.loads(pickle.dumps(fit)) if case.stored == "pickled" else fit


def rows_of(case, frame=DATA):
    """The rows that count: complete, in the subset, and repeated by their frequencies."""
    rows = (frame[frame.c == "in"] if case.subset else frame).dropna()
    return rows.loc[rows.index.repeat(rows.f)] if case.weights == "frequency" else rows


def parts_of(case, fit, frame=DATA):
    """Each single fit, with its response and its part of the data."""
    if case.by:
        return [(fit[key], RESPONSES[case.family], frame[frame.t == key]) for key in (False, True)]
    if case.responses:
        return [(fit[name], name, frame) for name in ("y", "size")]
    return [(fit, RESPONSES[case.family], frame)]
