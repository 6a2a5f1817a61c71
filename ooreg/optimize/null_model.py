"""The model with an intercept alone (or nothing), solved by Newton steps that ride along with a GLM's own passes."""

from __future__ import annotations

import math
from collections.abc import Generator

import numpy as np

from ooreg.errors import DataError
from ooreg.families.family import Family
from ooreg.optimize.objective import VALUE_NOISE
from ooreg.passes.base import Derived, Pass, Rows, S, Together
from ooreg.passes.response import NullPass

_MOST_STEPS, _MOST_SEARCH_STEPS = 100, 20
_SEARCH_GROWTH = 4


class WithNullModel(Derived):
    """The same rows. Each pass over them also takes a step of the null model, until that is solved."""

    def __init__(self, source: Rows, family: Family, totals: dict[str, float]) -> None:
        """`totals` are those of a `ResponsePass`."""
        super().__init__(source)
        if totals.get("negative") and totals.get("below_one"):
            raise DataError("The response has the value -1 beside 0 or proportions. Code it as 0/1 or as -1/+1.")
        self._family, self.intercept, self.deviance = family, 0.0, math.nan
        """The best so far."""
        self._totals, self._trials = totals, self._solve(totals, None)
        self._wanted = next(self._trials, None)

    def restart(self, family: Family) -> None:
        """For a family with another parameter, from the intercept that has been reached."""
        start = self.intercept if self._wanted is None else self._wanted
        self._family, self.deviance, self._trials = family, math.nan, self._solve(self._totals, start)
        self._wanted = next(self._trials, None)

    def run(self, step: Pass[S]) -> S:
        return self.source.run(step) if self._wanted is None else self._run_beside(step)[0]

    def solved(self) -> float:
        """The null deviance, after passes of its own if too few others have run."""
        while self._wanted is not None:
            self._run_beside()
        return self.deviance

    def _run_beside(self, *steps: Pass[S]) -> list[S]:
        assert self._wanted is not None
        *states, null = self.source.run(Together((*steps, NullPass(self._family, self._wanted)))).parts
        try:
            self._wanted = self._trials.send(null.totals)
        except StopIteration:
            self._wanted = None
        return states

    def _solve(self, response: dict[str, float], start: float | None) -> Generator[float, dict[str, float], None]:
        """It yields each intercept to try, and is sent the totals there."""
        if not self.columns().intercept:
            self.deviance = (yield 0.0)["deviance"]
            return
        with np.errstate(all="ignore"):
            plain = float(self._family.link.predictor(np.float64(response["response"] / response["weight"])))
        trial = self.intercept = plain - response["offset"] / response["weight"] if start is None else start
        if not math.isfinite(trial):  # A response that never leaves the edge of its range is fitted in the limit.
            self.deviance = 0.0 if self._family.can_separate else math.nan
            return
        # With an offset, that intercept can put some means out of range. They come back in this direction.
        inward = (abs(plain) or 1.0) * (-1 if self._family.is_binary else 1)
        for count in range(_MOST_STEPS):
            totals = yield trial
            deviance, score, information = totals["deviance"], totals["score"], totals["information"]
            if math.isnan(self.deviance) and not math.isfinite(deviance):
                if count >= _MOST_SEARCH_STEPS:
                    return
                trial += inward * _SEARCH_GROWTH**count
            elif not math.isfinite(deviance) or deviance > self.deviance * (1 + VALUE_NOISE):
                trial = (trial + self.intercept) / 2
            else:
                gain = score**2 / information if information > 0 else 0.0
                self.intercept, self.deviance = trial, deviance
                if gain <= VALUE_NOISE * (deviance + VALUE_NOISE * information):
                    self.deviance -= gain
                    return
                trial += score / information
        self.deviance = math.nan
