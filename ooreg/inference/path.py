"""What a penalised path knows."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ooreg.design.coding import Coding
from ooreg.inference.record import Record, Sample
from ooreg.optimize.solution import Estimate

COLUMNS = ("lambda", "nonzero", "r2", "cv_mse", "cv_se")


@dataclass(frozen=True)
class PathRecord:
    coding: Coding
    sample: Sample
    l1_ratio: float
    table: np.ndarray
    """A row for each penalty, from the largest, with `COLUMNS`."""
    coefs: np.ndarray
    shift: np.ndarray
    central_values: np.ndarray
    """As in `Estimate`, for each penalty."""

    @property
    def best(self) -> int:
        return int(np.argmin(self.table[:, 3]))

    @property
    def one_se(self) -> int:
        """The largest penalty whose error is within one standard error of the least."""
        return int(np.argmax(self.table[:, 3] <= self.table[self.best, 3:].sum()))

    def record(self, index: int) -> Record:
        kept = np.ones(self.coefs.shape[1], bool)
        estimate = Estimate(kept, self.coefs[index], self.shift, float(self.central_values[index]))
        return Record(self.coding, estimate, self.sample, "coordinate descent")
