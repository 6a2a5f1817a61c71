"""Features that meet in data of an awkward shape, or in an option that would do nothing."""

import math

import numpy as np
import pandas as pd
import pytest

import ooreg
from tests.support import chunks, close, mixed

DATA = mixed(600)
DRAW, PERIOD = np.random.default_rng(0), np.arange(1500) % 10
CYCLE = pd.DataFrame({"t": PERIOD, "y": 1 * (DRAW.random(1500) < 0.1 + 0.08 * PERIOD), "k": DRAW.permutation(PERIOD)})


def test_the_folds_of_a_glm_do_not_follow_a_cycle_in_the_rows():
    def errors(data=CYCLE, **options):
        return ooreg.elastic_net("y ~ C(t)", data, family="binomial", lambdas=[0.05, 0.001], **options).table.cv_mse

    seeded = errors()
    close(seeded, errors(folds="k"), 0.02)
    close(errors(chunks(CYCLE, 7)), seeded)
    assert not np.allclose(errors(seed=1), seeded)


UNIT = np.arange(1500) % 300
PANEL = CYCLE.assign(t=UNIT, y=1 * (DRAW.random(1500) < 0.1 + 0.8 * (UNIT % 7 < 3)))


@pytest.mark.parametrize("data", [CYCLE, PANEL], ids=["few levels", "many rare levels"])
@pytest.mark.parametrize("weights", [None, np.exp(DRAW.normal(size=1500) / 2) / 1000], ids=["plain", "weighted"])
def test_nor_do_those_of_a_linear_path_on_either_route(data, weights, monkeypatch):
    def errors(**options):
        return ooreg.elastic_net("y ~ C(t)", data, weights=weights, lambdas=[0.02, 0.002], **options).table.cv_mse

    narrow = errors()
    close(narrow, errors(folds="k"), 0.06)
    monkeypatch.setattr("ooreg.models.path._is_narrow", lambda rows: False)
    close(errors(), narrow, 1e-6)


def test_a_linear_path_that_cannot_draw_its_folds_again_warns():
    def fit(data):
        x, y = np.eye(10)[data.t], data.y.to_numpy()
        return ooreg.elastic_net_fit(iter([(x, y)]), n_lambdas=2, memory="200kB")

    with pytest.warns(ooreg.OoregWarning, match=r"in step with 'x\d'"):
        fit(CYCLE)
    fit(CYCLE.sample(frac=1, random_state=0))


def test_uneven_weights_and_rare_columns_are_not_taken_for_a_cycle():
    weights = np.exp(4 * np.random.default_rng(0).normal(size=1500))
    shuffled = PANEL.sample(frac=1, random_state=0)
    assert ooreg.elastic_net("y ~ C(t) + k", shuffled, weights=weights, lambdas=[0.1]).passes == 2


def test_there_is_no_f_test_where_a_level_is_one_cluster():
    data, formula = DATA.assign(r=DATA.g.clip(upper=2)), "y ~ 0 + C(r) + x"
    assert math.isnan(ooreg.lm(formula, data, cluster="g").fstat)
    assert ooreg.lm(formula, data, cluster="g", by="t").glance().fstat.isna().all()
    assert ooreg.lm(formula, data, cluster="h", by="t").glance().fstat.notna().all()


@pytest.mark.parametrize("formula", ["y ~ x + a", "y ~ x + (1 | g)", "y ~ x | g[[z]]"])
def test_singletons_need_absorbed_effects(formula):
    with pytest.raises(ooreg.OoregError, match="needs absorbed effects"):
        ooreg.lm(formula, DATA, singletons="drop")
