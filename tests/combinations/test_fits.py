"""Pairs of features agree with a plain dense reference, mgcv or lme4; or are refused by name before any pass."""

import operator

import pytest

import ooreg
from tests.combinations import reference, tuned_reference
from tests.combinations.cases import DATA, PLAIN, case_with, covering, every_pair, fit_of, parts_of, regressors, rows_of
from tests.support import close


def predicted(case, fit, rows):
    if not case.is_matrix:
        return fit.predict(rows)
    return fit.predict(regressors(case, rows).to_numpy(), **({"offset": rows.o} if case.offset else {}))


def check_tuned(case, fit, rows, response, r):
    table, expected = tuned_reference.solution(r, case, rows, response)
    assert fit.converged
    found = fit.tidy().loc[table.index]
    close(found.estimate, table.coef, 1e-5, 1e-6)
    close(found.std_error, table.se, 1e-5)
    for name, values in expected["members"].items():
        close(operator.attrgetter(name)(fit), values, 1e-5)
    return expected["means"]


def check_part(case, fit, response, frame, r):
    """This returns the reference's fitted means."""
    rows = rows_of(case, frame)
    assert (fit.nobs, fit.n_dropped) == (len(rows), (frame.x.isna() & ((frame.c == "in") | (not case.subset))).sum())
    if case.tuned:
        return check_tuned(case, fit, rows, response, r)
    names = ["Intercept", *regressors(case, rows)]
    if case.penalty == "lasso":
        misses, means = reference.lasso_misses(case, rows, response, (fit.coef if case.is_matrix else fit.coef[names]))
        close(misses, 0 * misses, 0, 1e-8)
        return means
    expected, means = reference.solution(case, rows, response)
    found = fit.tidy()
    assert len(found) == len(expected)
    found = found if case.is_matrix else found.loc[expected.index]
    close(found.estimate, expected.coef, 1e-7, 1e-7)
    close(found.std_error, expected.se, 1e-6)
    return means


def check_case(case, folder, r, frame=DATA, **options):
    fit = fit_of(case, folder, frame, **options)
    for part, response, own in parts_of(case, fit, frame):
        means, rows = check_part(case, part, response, own, r), rows_of(case, own)
        close(predicted(case, part, rows), means, 1e-6, 1e-6)
        if part is not fit:
            together = predicted(case, fit, rows)
            close(together[response] if case.responses else together, means, 1e-6, 1e-6)
            close(fit.se.loc[response if case.responses else own.t.iloc[0]][part.se.index], part.se)
            close(fit.coef.loc[response if case.responses else own.t.iloc[0]][part.se.index], part.coef, 1e-9, 1e-12)
    return fit


@pytest.mark.parametrize("case", covering(4), ids=str)
def test_features_that_go_together_agree_with_the_reference(case, tmp_path, request):
    if case.large:
        request.getfixturevalue("large")
    client = request.getfixturevalue("cluster") if case.executor == "cluster" else None
    check_case(case, tmp_path, request.getfixturevalue("r") if case.tuned else None, client=client)


def test_the_others_are_refused_by_name_before_any_pass(tmp_path, monkeypatch):
    monkeypatch.setattr("ooreg.engine.reader.Reader.run", lambda *_: pytest.fail("The data was read."))
    cases = {
        case_with(**family | pair) for pair in every_pair() for family in ({}, {"family": "binomial"}, {"by": True})
    }
    plain = {name: PLAIN[name] for name in ("source", "stored", "checkpoint", "large", "executor", "subset", "weights")}
    for case in sorted(cases, key=str):
        # Such a choice is tried only where it adds a reason of its own.
        plainer, patterns = case._replace(**plain), case.refusals()
        if patterns and case.is_expressible and (case == plainer or patterns != plainer.refusals()):
            with pytest.raises(ooreg.OoregError, match="|".join(patterns)):
                fit_of(case, tmp_path, DATA[:20])
