"""What follows a fit gives what it gives for the plainest way to the same model, or both refuse."""

import matplotlib.figure
import numpy as np
import pytest

import ooreg
import ooreg.plot
from tests.combinations.cases import DATA, RANDOM, case_with, fit_of, parts_of, rows_of
from tests.support import close


def _rows_if_needed(fit, data):
    return {"data": data} if isinstance(fit, ooreg.GLMFit) else {}


ACTIONS = {  # By the member that each needs. They take a fit, its own data and new rows, and suit any contrasts.
    "glance": lambda fit, *_: fit.glance().drop(["n_dropped", "passes", "condition"], errors="ignore"),
    "anova": lambda fit, data, _: fit.anova(**_rows_if_needed(fit, data)),
    "drop1": lambda fit, data, _: fit.drop1(**_rows_if_needed(fit, data)),
    "step": lambda fit, data, _: fit.step(**_rows_if_needed(fit, data)).deviance,
    "submodel": lambda fit, *_: fit.submodel(". ~ z").tidy(),
    "f_test": lambda fit, *_: fit.f_test(". ~ z"),
    "wald_test": lambda fit, *_: fit.wald_test("x = 0.1"),
    "vif": lambda fit, *_: fit.vif().loc["x"],
    "effects": lambda fit, *_: [value for own in fit.effects.values() for value in own.diff().iloc[1:]],
    "iv_tests": lambda fit, *_: [*np.ravel(fit.iv_tests), *(own.se["u"] for own in fit.first_stage.values())],
    "margins": lambda fit, data, _: fit.margins(data, ["x", "z"], by="t"),
    "evaluate": lambda fit, _, new: fit.evaluate(new),
    "predict": lambda fit, _, new: fit.predict(new, interval="confidence", keep="n"),
    "residuals": lambda fit, _, new: fit.residuals(new, type="response"),
    "update": lambda fit, _, new: fit.update(new).predict(new, "confidence"),
    "nobs": lambda fit, _, new: ooreg.merge([fit, fit]).predict(new, "confidence"),
}
KINDS = [
    {"by": True},
    {"by": True, "family": "poisson"},
    {"responses": True},
    {"effects": "b[v]", "responses": True, "vcov": "DK"},
    {"effects": "b + i", "instruments": True, "cluster": "g"},
    {"instruments": True},
    {"family": "multinomial", "offset": False},
    {"family": "trials", "penalty": "lasso", "factor": "SAS"},
    {"tuned": "(1 | g)"},
    {"tuned": "s(v, k=5)", "family": "poisson"},
]
SHARED = {"subset": "condition", "weights": "frequency", "factor": "sum", "offset": True, "stored": "saved"}


def outcome(action, *arguments):
    """Numbers, or None for a refusal."""
    try:
        return np.asarray(action(*arguments), float)
    except ooreg.OoregError:
        return None


@pytest.mark.parametrize("case", [case_with(**SHARED | kind) for kind in KINDS], ids=str)
def test_members_agree_with_those_of_the_plainest_fit(case, tmp_path):
    fit, response, data = parts_of(case, fit_of(case, tmp_path))[-1]
    # A penalty and a restricted likelihood depend on the contrasts.
    rows, factor = rows_of(case, data), case.factor if case.penalty or case.tuned in RANDOM else "treatment"
    plainest = case._replace(subset=None, weights=None, by=False, responses=False, stored=None, factor=factor)
    plain = fit_of(plainest, tmp_path, rows, response if case.responses else None)
    new, answered = rows[:60].assign(f=1), 0
    for action in (action for name, action in ACTIONS.items() if hasattr(fit, name)):
        found, expected = outcome(action, fit, data, new), outcome(action, plain, rows, new)
        assert (found is None) == (expected is None)
        if found is not None:
            close(found, expected, 1e-5, 1e-7)
            answered += 1
    assert answered >= 3


@pytest.mark.parametrize("kind", [{"by": True}, {"responses": True}, {"family": "multinomial"}, {"penalty": "lasso"}])
def test_a_plot_refuses_a_kind_of_fit_that_it_cannot_draw(kind, tmp_path):
    fit, axes = fit_of(case_with(**kind), tmp_path), matplotlib.figure.Figure().add_subplot()
    for plot in (ooreg.plot.curve, ooreg.plot.residuals, ooreg.plot.qq, ooreg.plot.diagnostics):
        with pytest.raises(ooreg.OoregError, match=f"of one linear.*not {type(fit).__name__}"):
            plot(fit, DATA)
    if "penalty" in kind:
        with pytest.raises(ooreg.OoregError, match="not PenaltyPath"):
            ooreg.plot.coefficients(fit)
        return
    with pytest.raises(ooreg.OoregError, match="the result of elastic_net"):
        ooreg.plot.path(fit)
    labels = [own.get_text() for own in ooreg.plot.coefficients(fit, ["z"], ax=axes).get_yticklabels()]
    assert labels == [f"z, {key}" for key in fit.tidy().index.unique(0)]
    close(axes.collections[-1].get_offsets()[:, 0], fit.tidy().estimate.xs("z", level="term"))
