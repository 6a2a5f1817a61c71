"""Smooths by mgcv and random effects by lme4, given the plain rows and the columns that a case stands for."""

import numpy as np
import pandas as pd

from tests.combinations.reference import design, row_inputs

_SMOOTHS = {
    "s(v, k=5)": "s(v, bs = 'cr', k = 5)",
    "s(v, k=5) + (1 | g)": "s(v, bs = 'cr', k = 5) + s(g, bs = 're')",
}
"""Where mgcv spells them otherwise."""
_TWEEDIE = """modifyList(mgcv::Tweedie(1.5, 'log'), list(ls = function(y, w, n, scale)
    colSums(mgcv::ldTweedie(y, y, 1.5, scale / w)[, 1:3] / cbind(1, w, w^2))))"""
"""A weight divides the dispersion. In mgcv's own saturated likelihood, it counts the row so many times."""
_FAMILIES = {
    None: "gaussian",
    "trials": "binomial",
    "tweedie(1.5)": _TWEEDIE,
    "negative_binomial": "mgcv::nb()",
}
_GAM = """
m <- mgcv::gam({formula}, {family}, transform(d, g = factor(g)), prior, method = 'REML',
               control = list(newton = list(conv.tol = 1e-10)))
smooths <- Filter(function(own) !inherits(own, 'random.effect'), m$smooth)
members <- list(edf = sum(m$edf), deviance = deviance(m),
                smooths.edf = sapply(smooths, function(own) sum(m$edf[own$first.para:own$last.para])))
if (m$family$family == 'gaussian') members$sigma <- sqrt(m$sig2) else members$dispersion <- m$sig2
if (!is.null(m$family$getTheta)) members$theta <- m$family$getTheta(TRUE)
list(table = unname(cbind(coef(m), sqrt(diag(m$Vp)))[1:m$nsdf, ]), means = as.vector(fitted(m)), members = members)
"""
_LMER = """
m <- lme4::lmer({formula}, d, weights = prior,
                control = lme4::lmerControl('bobyqa', calc.derivs = FALSE, optCtrl = list(rhoend = 1e-10)))
variances <- as.data.frame(lme4::VarCorr(m))
variances <- variances$vcov[order(variances$grp == 'Residual', variances$var1 != '(Intercept)', variances$grp)]
list(table = unname(coef(summary(m))[, 1:2]), means = as.vector(fitted(m)),
     members = list(variances = variances, loglik = c(logLik(m)), aic = AIC(m)))
"""


def solution(r, case, rows, response):
    """A frame of `coef` and `se` for the parametric columns; and the fitted `means`, with the fit's `members`."""
    named, (y, prior, offset) = design(case, rows)[0], row_inputs(case, rows, response)
    columns = {f"x{place}": named[name].to_numpy() for place, name in enumerate(named.columns[1:])}
    plain = rows[["u", "v", "side", "g", "h"]].assign(y=y, prior=prior, o=offset, **columns)
    formula = " + ".join(["y ~ offset(o)", *columns, _SMOOTHS.get(case.tuned, case.tuned)])
    code = _LMER if case.tuned.startswith("(") else _GAM
    answer = r(code.format(formula=formula, family=_FAMILIES.get(case.family, case.family)), d=plain)
    table = pd.DataFrame(answer["table"], named.columns, ["coef", "se"])
    return table.assign(se=np.nan) if case.vcov is None else table, answer
