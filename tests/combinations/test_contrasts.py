"""Contrasts beside groups and instruments, where levels are lacking and columns aliased."""

import numpy as np
import pytest

import ooreg
from tests.support import close, mixed, same_fit

DATA = mixed(500)
# Groups 8, 9 and 10 lack the first level, the last, and a cell; 11 and 12 have all; 13 has one level.
GROUPS = DATA.assign(i=DATA.i.mask(DATA.g < 5, 12).mask((DATA.g > 21) & (DATA.b == "l"), 13)).query(
    "not (i == 8 and b == 'k' or i == 9 and b == 'n' or i == 10 and b == 'k' and a == 'p')"
)


@pytest.mark.filterwarnings("ignore:.*only one level")
@pytest.mark.parametrize(
    ("formula", "contrast"),
    [("y ~ a * b + x", name) for name in ("contr.sum", "contr.SAS", "contr.poly")]
    + [("y ~ 0 + b + a + x:b + x", name) for name in ("contr.helmert", "Diff")],
)
def test_each_group_has_the_contrasts_of_its_own_levels(formula, contrast):
    options = {"contrasts": {"a": "contr.sum", "b": contrast}, "vcov": "HC1"}
    fits = ooreg.lm(formula, GROUPS, by="i", **options)
    coef, tidy = fits.coef, fits.tidy()
    for key, rows in GROUPS.groupby("i"):
        alone = ooreg.lm(formula, rows, **options)
        same_fit(fits[key], alone, 1e-8)
        close(coef.loc[key].dropna().sort_index(), alone.coef.dropna().sort_index(), 1e-8, 1e-10)
        close(tidy.loc[key].loc[alone.coef.index], alone.tidy(), 1e-7, 1e-10)


def test_a_group_fails_that_lacks_a_level_of_a_written_contrast():
    with pytest.warns(ooreg.OoregWarning, match="lacks some of the levels"):
        fits = ooreg.lm("y ~ b", GROUPS, by="i", contrasts={"b": np.tri(4)[:, 1:]})
    assert list(fits.failed) == [8, 9, 13]
    close(fits.coef.loc[11], ooreg.lm("y ~ b", GROUPS[GROUPS.i == 11], contrasts={"b": np.tri(4)[:, 1:]}).coef)


def test_instruments_with_an_empty_cell_against_two_regressions_in_r(r):
    data = DATA[(DATA.a != "p") | (DATA.b != "k")].assign(
        e=lambda d: d.z + d.h / 4, v=lambda d: d.h.map("h{:02}".format)
    )
    fit = ooreg.lm("y ~ x + a * b | e ~ v", data, contrasts={"a": "contr.sum", "b": "contr.helmert", "v": "contr.sum"})
    expected = r(
        """own <- list(a = "contr.sum", b = "contr.helmert")
        first <- lm(e ~ x + a + b + v + a:b, d, contrasts = c(own, v = "contr.sum"))
        second <- lm(y ~ x + a + b + e + a:b, transform(d, e = fitted(first)), contrasts = own)
        sigma <- sqrt(sum((d$y - predict(second, d))^2) / df.residual(second))
        list(first = unname(coef(first)), coef = unname(coef(second)),
             se = unname(sqrt(diag(vcov(second)))) * sigma / sigma(second))""",
        d=data,
    )
    close(fit.first_stage["e"].coef, expected["first"], 1e-8)
    close(fit.coef, expected["coef"], 1e-8)
    close(fit.se, expected["se"], 1e-8)
