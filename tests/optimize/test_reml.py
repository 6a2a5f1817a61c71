import numpy as np
import pytest

from ooreg.optimize.reml import Quadratic, Reml
from tests.support import close


@pytest.mark.parametrize("df", [None, 40.0])
def test_the_scan_along_a_penalty_is_the_criterion_written_out(df):
    random = np.random.default_rng(0)
    r, z, tilt = np.linalg.qr(random.normal(size=(9, 5))).R, random.normal(size=5), random.normal(size=5)
    diagonals = np.array([[1, 2, 3, 0, 0], [0, 5, 1, 2, 4.0]])

    def criterion(logs):
        penalty = np.exp(logs) @ diagonals
        coef = np.linalg.solve(matrix := r.T @ r + np.diag(penalty), z @ r)
        deviance = 7 + np.sum((z - r @ coef) ** 2) + penalty @ coef**2
        fit = deviance if df is None else df * np.log(deviance)
        return fit + np.linalg.slogdet(matrix)[1] - np.log(penalty).sum() + tilt @ coef

    logs, moves = np.array([0.5, -1]), np.array([-12, -1, 0, 2, 15])
    solved = Reml(Quadratic(r, z, 7.0, np.zeros(5), 0.0, tilt), diagonals, df).solved(logs)
    for penalty, direction in enumerate(np.eye(2)):
        expected = [criterion(logs + move * direction) - criterion(logs) for move in moves]
        close(solved.rises(penalty, np.exp(moves)), expected, 1e-9, 1e-12)
