"""Each dimension of a model has a limit, beyond which it is refused before the work starts."""

import numpy as np
import pandas as pd
import pytest

import ooreg

ROWS = 17_000
DRAW = np.random.default_rng(0)
DATA = pd.DataFrame(DRAW.normal(size=(ROWS, 3)), columns=["y", "x", "z"]).assign(
    id=np.arange(ROWS), g=np.arange(ROWS) % 3000, h=np.arange(ROWS) % 400
)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ooreg.glm("y ~ x", DATA, family="multinomial"), "too many to be classes"),
        (lambda: ooreg.glm("g ~ x", DATA, family="multinomial"), "3,000 classes"),
        (lambda: ooreg.lm("y ~ C(id):C(h)", DATA, by="g"), "columns between them"),
        (lambda: ooreg.lm("y ~ x | h", DATA, by="g"), "limit is 1,000 groups"),
        (lambda: ooreg.lm("y ~ poly(x, 20)", DATA, by="id", memory="50MB"), "each of 17,000 groups"),
        (lambda: ooreg.lm("y ~ C(id)", DATA, by="id").coef, r"17,000 fits.*tidy\(\)"),
        (lambda: ooreg.lm_fit(np.eye(500), np.ones((500, 200))), "each of 200 responses"),
        (lambda: ooreg.lm_fit(np.eye(2), np.ones((2, 7000)), memory="10MB"), "each of 7,000 responses"),
        (lambda: ooreg.lm("y ~ x | C(h) ~ C(h):z", DATA), "each of 400 endogenous columns"),
        (lambda: ooreg.lm("y ~ 1 | x ~ C(id)", DATA), "Two-stage least squares on 17,002 columns"),
        (lambda: ooreg.lm("y ~ te(x, z, k=50)", DATA), "limit of 2,000"),
        (lambda: ooreg.lm("y ~ s(x, by=C(g))", DATA), "REML for 27,001 columns"),
        (lambda: ooreg.elastic_net("y ~ x", DATA, n_lambdas=10**9), "limit is 100,000"),
        (lambda: ooreg.elastic_net("y ~ x", DATA, lambdas=np.arange(10**6)), "limit is 100,000"),
        (lambda: ooreg.elastic_net("y ~ x", DATA, folds="g"), "limit is 1,000"),
    ],
)
def test_too_many_are_refused(call, message):
    with pytest.raises(ooreg.OoregError, match=message):
        call()
