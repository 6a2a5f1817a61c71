"""Families. With prior weight w, mean m and slope m' = dm/d(eta), each row has

    deviance      w d(y, m)
    score         w (y - m) m' / V(m)     minus half the deviance's derivative in eta
    information   w m'^2 / V(m)           Fisher's, as in R

A mean outside the family's range gives a deviance that is not finite. Nothing is clamped where it would show.
"""

from __future__ import annotations

import math
import re
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy.special import gammaln, xlog1py, xlogy

from ooreg.errors import DataError, OptionError, listing, nearest
from ooreg.families import plain
from ooreg.families.links import LINKS, Link

_BINARY_LINKS = ("logit", "probit", "cloglog", "cauchit", "log")
_COUNT_LINKS = ("log", "identity", "sqrt")
FAMILY_LINKS = {
    "gaussian": ("identity", "log", "inverse"),
    "binomial": _BINARY_LINKS,
    "quasibinomial": _BINARY_LINKS,
    "poisson": _COUNT_LINKS,
    "quasipoisson": _COUNT_LINKS,
    "gamma": ("inverse", "identity", "log"),
    "inverse_gaussian": ("1/mu^2", "inverse", "identity", "log"),
    "tweedie": ("log", "identity", "sqrt", "inverse", "1/mu^2"),
    "negative_binomial": _COUNT_LINKS,
    "quasi": ("identity", "log", "sqrt", "inverse", "1/mu^2"),
}
"""The links of each family; the first is its default."""
_POWERS = {"gaussian": 0.0, "poisson": 1.0, "quasipoisson": 1.0, "gamma": 2.0, "inverse_gaussian": 3.0}
VARIANCES = ("constant", "mu", "mu^2", "mu^3")
"""Those of the quasi family, by their power."""
_BINARY_VARIANCE = "mu(1-mu)"


class RowTerms(NamedTuple):
    deviance: float
    score: np.ndarray
    information: np.ndarray


@dataclass(frozen=True)
class Family:
    name: str
    link_name: str
    parameter: float | None = None
    """The power of a Tweedie or quasi variance; or the negative binomial's theta, None until it is estimated."""
    estimated: bool = False
    """Whether theta is an estimate. That may be infinite, which makes the family Poisson's."""
    zeros: str = ""
    """With the variance mu^2, a response of 0 has an infinite deviance, and is refused unless this says what to do.

    "shifted" takes away an infinite constant, which leaves what a solver must minimise. "floored" is what R reports.
    """

    def __str__(self) -> str:
        if self.parameter is None or self.estimated:
            return self.name
        return (
            f"quasi({VARIANCES[int(self.parameter)]})" if self.name == "quasi" else f"{self.name}({self.parameter:g})"
        )

    @property
    def needs_theta(self) -> bool:
        return self.name == "negative_binomial" and self.parameter is None

    def with_theta(self, theta: float) -> Family:
        return replace(self, parameter=theta, estimated=True)

    def without_estimate(self) -> Family:
        return replace(self, parameter=None, estimated=False) if self.estimated else self

    def with_zeros(self, zeros: str) -> Family:
        return replace(self, zeros=zeros) if (self.name, self.parameter) == ("quasi", 2) else self

    def fixed_for(self, model: str) -> Family:
        """For a model that cannot estimate theta."""
        if self.needs_theta:
            raise OptionError(f"Theta cannot be estimated for {model}. Give it, as in family='negative_binomial(2)'.")
        return self

    @property
    def link(self) -> Link:
        return LINKS[self.link_name]

    @property
    def is_binary(self) -> bool:
        return self.name in ("binomial", "quasibinomial")

    @property
    def power(self) -> float | None:
        """That of the mean in the variance, if the variance is a power."""
        if self.parameter == math.inf:
            return 1.0
        return self.parameter if self.name in ("tweedie", "quasi") else _POWERS.get(self.name)

    def variance_growth(self, mean: np.ndarray) -> np.ndarray | float:
        """The derivative of log(V) in log(mean)."""
        if self.is_binary:
            return (1 - 2 * mean) / (1 - mean)
        return self.power if self.power is not None else 1 + mean / (mean + (self.parameter or 0.0))

    @property
    def estimates_dispersion(self) -> bool:
        return self.name not in ("binomial", "poisson") and not self.estimated

    @property
    def extra_parameters(self) -> int:
        """What R's AIC counts besides the coefficients."""
        return int(self.name in ("gaussian", "gamma", "inverse_gaussian") or self.estimated)

    @property
    def _allows_zero(self) -> bool:
        return self.power is None or self.power < 2 or bool(self.zeros)

    @property
    def can_separate(self) -> bool:
        return self.is_binary or (self.link_name == "log" and self._allows_zero and self.power != 0)

    @property
    def fits_zeros_in_the_limit(self) -> bool:
        """Whether responses of 0 are fitted ever better as the predictor runs to one infinity or the other."""
        return self.can_separate or (self.link_name in ("inverse", "1/mu^2") and self._allows_zero and self.power != 0)

    @property
    def has_edge(self) -> bool:
        """Whether an optimum can lie where the predictor is 0, and the mean at an end of its range."""
        if self.is_binary:
            return self.link_name == "log"
        return self.link_name in ("identity", "sqrt") and self._allows_zero and self.power != 0

    @property
    def rises_to_one(self) -> bool:
        """Whether the mean nears an upper limit as the predictor grows."""
        return self.is_binary and self.link_name != "log"

    @property
    def has_unitless_predictor(self) -> bool:
        """Whether a small change in the linear predictor is about the relative change that it makes in the weights."""
        return self.is_binary or self.link_name == "log"

    @property
    def forgives_overshoot(self) -> bool:
        """Whether, under the log link, the deviance grows more slowly than a mean that is far too large."""
        return self.link_name == "log" and not self.is_binary and (self.power is None or self.power > 1)

    @property
    def is_normal(self) -> bool:
        """Whether the variance is constant, so that Pearson's residuals are the deviance's."""
        return self.power == 0

    @property
    def is_canonical(self) -> bool:
        """Whether the information is the second derivative itself, so that Newton's steps converge quadratically."""
        if self.power is None:
            return self.is_binary and self.link_name == "logit"
        return self.link_name == {0.0: "identity", 1.0: "log", 2.0: "inverse", 3.0: "1/mu^2"}.get(self.power)

    @property
    def has_kernels(self) -> bool:
        """Least squares needs none, and the others without are seldom used."""
        return not (self.is_normal and self.is_canonical) and self.link_name != "cauchit" and not self.zeros

    @property
    def curvature_bound(self) -> float | None:
        """A bound on a row's curvature, per unit of weight, that holds everywhere."""
        if self.is_binary:
            return {"logit": 0.25, "probit": 1.0}.get(self.link_name)
        return 1.0 if self.power == 0 and self.link_name == "identity" else None

    def out_of_range(self, y: np.ndarray, trials: np.ndarray | None) -> tuple[np.ndarray, str]:
        """The rows whose response is not allowed, and what it must do."""
        if trials is not None:
            return (y < 0) | (y > trials), "lie between 0 and its number of trials"
        if self.is_binary:
            return (y > 1) | ((y < 0) & (y != -1)), "be 0/1, -1/+1 or a proportion; for counts, pass trials="
        if self.power != 0:
            return (y < 0, "not be negative") if self._allows_zero else (y <= 0, "be positive")
        return np.zeros(len(y), bool), "be finite"

    def check(self, y: np.ndarray, trials: np.ndarray | None) -> None:
        bad, rule = self.out_of_range(y, trials)
        if bad.any():
            raise DataError(f"The response has the value {y[bad][0]:g}, but for the {self} family it must {rule}.")

    def observed(self, y: np.ndarray, weights: Any, trials: Any) -> tuple[np.ndarray, Any]:
        """The response on the scale of the mean, and the prior weights (None if all are 1)."""
        if trials is not None:
            return y / trials, trials if weights is None else weights * trials
        return np.maximum(y, 0.0) if self.is_binary and y.min(initial=0.0) < 0 else y, weights

    def start(self, y: np.ndarray, weights: Any) -> np.ndarray:
        """A first linear predictor, from the response alone."""
        if self.is_binary:
            if weights is None and not ((y != 0) & (y != 1)).any():
                low, high = self.link.predictor(np.array([0.25, 0.75]))
                return low + (high - low) * y
            count = 1.0 if weights is None else np.minimum(weights, 1e6)
            return self.link.predictor((count * y + 0.5) / (count + 1))
        if self.power == 0 and self.link_name != "identity":
            usable = y != 0 if self.link_name == "inverse" else y > 0
            y = np.where(usable, y, np.abs(y).mean() or 1.0)
        elif self.power != 0 and self._allows_zero:
            y = y + 0.1 * (min(1.0, y.mean()) or 1.0)
        return self.link.predictor(y)

    def terms(self, eta: np.ndarray, y: np.ndarray, weights: Any, *, compiled: bool = False) -> RowTerms:
        """`eta` may be one value for all the rows."""
        return self._weighted(eta, y, weights, compiled=compiled, with_bend=False)[0]

    def terms_and_excess(
        self, eta: np.ndarray, y: np.ndarray, weights: Any, *, compiled: bool = False
    ) -> tuple[RowTerms, np.ndarray]:
        """The terms, and by how much each row's information exceeds the observed."""
        terms, bend = self._weighted(eta, y, weights, compiled=compiled, with_bend=True)
        with np.errstate(all="ignore"):
            return terms, terms.score * bend

    @np.errstate(all="ignore")
    def _weighted(
        self, eta: np.ndarray, y: np.ndarray, weights: Any, *, compiled: bool, with_bend: bool
    ) -> tuple[RowTerms, Any]:
        (unit, score, information), bend = self.unit_terms_and_bend(eta, y, compiled=compiled, with_bend=with_bend)
        if compiled and self.has_kernels:
            from ooreg.families.compiled import weigh

            return RowTerms(weigh(unit, score, information, weights)[0], score, information), bend
        if weights is not None:
            unit, score, information = weights * unit, weights * score, weights * information
        elif len(information) != len(y):
            information = np.full(len(y), information[0])
        return RowTerms(float(unit.sum()), score, information), bend

    def bend(self, eta: np.ndarray) -> np.ndarray:
        """The derivative of log(m' / V(m)). The observed information is Fisher's less the score times this."""
        with np.errstate(all="ignore"):
            if self.is_binary:
                if self.link.tails is None:
                    return np.zeros(len(eta))
                *_, rising, falling = self.link.tails(eta)
                return self.link.bend(eta) - rising + falling
            mean = self.link.mean(eta)
            power = self.variance_growth(mean)
            return self.link.bend(eta) - power * (1.0 if self.link_name == "log" else self.link.slope(eta) / mean)

    def unit_terms(self, eta: np.ndarray, y: np.ndarray, *, compiled: bool = False) -> plain.UnitTerms:
        """Each row's deviance, score and information, for a prior weight of 1."""
        return self.unit_terms_and_bend(eta, y, compiled=compiled, with_bend=False)[0]

    def unit_terms_and_bend(
        self, eta: np.ndarray, y: np.ndarray, *, compiled: bool, with_bend: bool = True
    ) -> tuple[plain.UnitTerms, Any]:
        """A kernel gives the `bend` for next to nothing. It may be one number."""
        if self.link_name == "log" and self.can_separate and not self.is_binary and not self.zeros:
            is_low = eta.min(initial=0.0) < plain.LOG_LEAST_MEAN  # A mean that underflows still fits a zero.
            eta = np.where(y > 0, eta, np.maximum(eta, plain.LOG_LEAST_MEAN)) if is_low else eta
        if compiled and self.has_kernels:
            from ooreg.families.compiled import unit_terms

            return unit_terms(self, eta, y, with_bend=with_bend)
        return plain.unit_terms(self, eta, y), self.bend(eta) if with_bend else None

    def constant(self, y: np.ndarray, weights: Any, trials: Any, *, frequency: bool, compiled: bool = False) -> float:
        """The part of the log-likelihood that the fit does not change. `y` and `weights` are from `observed`."""
        if self.name in ("poisson", "negative_binomial"):
            table = count_whole(y, weights, len(y), compiled=compiled)
            if len(table) <= len(y):  # Each count's logarithms are then taken once.
                y, weights = np.arange(len(table), dtype=np.float64), table
        return float(np.sum(self.constants(y, weights, trials, frequency=frequency)))

    def constants(self, y: np.ndarray, weights: Any, trials: Any, *, frequency: bool) -> np.ndarray | float:
        """The same for each row."""
        weights = 1.0 if weights is None else weights
        if self.name == "binomial":
            if not ((y != 0) & (y != 1)).any():
                return 0.0
            count = trials if trials is not None else 1.0 if frequency else weights
            ways = gammaln(count + 1) - gammaln(count * y + 1) - gammaln(count * (1 - y) + 1)
            return weights * (ways / count + xlogy(y, y) + xlog1py(1 - y, -y))
        if self.name == "poisson" or self.parameter == math.inf:
            return weights * (xlogy(y, y) - y - gammaln(y + 1))
        if self.name == "negative_binomial" and (theta := self.parameter):
            ways = gammaln(y + theta) - gammaln(theta) - gammaln(y + 1)
            return weights * (ways - theta * np.log1p(y / theta) + xlogy(y, y / (y + theta)))
        return weights * np.log(y) if self.name in ("gamma", "inverse_gaussian") else 0.0

    def loglik(self, deviance: float, constant: float, weight: float, nobs: float, log_weights: float) -> float:
        """R's `logLik`; NaN for the families that have no likelihood in closed form."""
        if self.name in ("binomial", "poisson", "negative_binomial"):
            return constant - deviance / 2
        if not self.extra_parameters:
            return math.nan
        if deviance <= 0:
            return math.inf
        if self.name == "gaussian":
            return (log_weights - nobs * (math.log(2 * math.pi * deviance / nobs) + 1)) / 2
        if self.name == "inverse_gaussian":
            return -(weight * (math.log(2 * math.pi * deviance / weight) + 1) + 3 * constant) / 2
        shape = weight / deviance
        stirling = math.log(shape / (2 * math.pi)) / 2 - 1 / (12 * shape)
        return (
            weight * ((shape * math.log(shape) - shape - math.lgamma(shape) if shape < 1e4 else stirling) - 0.5)
            - constant
        )


GAUSSIAN = Family("gaussian", "identity")


def count_whole(y: np.ndarray, weights: np.ndarray | None, size: int, *, compiled: bool) -> np.ndarray:
    """The weight of each whole response below `size`, and then of all others; as far as the last that has rows."""
    if compiled:
        from ooreg.families.compiled import count_whole

        return count_whole(y, weights, size)
    places = np.clip(y, 0, size).astype(np.intp)
    places[places != y] = size
    return np.bincount(places, weights)


def family_named(family: Any, link: Any) -> Family:
    """The family for a caller's `family=` and `link=`, such as "poisson" or "tweedie(1.5)"."""
    if quasi := re.fullmatch(r"quasi(?:\((.*)\))?", "".join(str(family).lower().split()).replace("**", "^")):
        return _quasi(quasi[1] or "", link)
    match = re.fullmatch(
        r"\s*([a-z._ -]+?)\s*(?:\(\s*(?:\w+\s*=\s*)?(\d*\.?\d+(?:e[-+]?\d\d?)?)?\s*\))?\s*", str(family).lower()
    )
    name = re.sub(r"[. -]", "_", match[1]) if match else str(family)
    if name == "multinomial":  # It has a model of its own.
        raise OptionError("family='multinomial' goes with glm and glm_fit only, and takes no parameter.")
    if match is None or name not in FAMILY_LINKS:
        raise OptionError(
            f"Unknown family {family!r}.{nearest(name, [*FAMILY_LINKS, 'multinomial'])} "
            f"Choose from {listing([*FAMILY_LINKS], 12)}."
        )
    parameter = None if match[2] is None else float(match[2])
    if name == "tweedie" and (parameter is None or 0 < parameter < 1):
        raise OptionError("The Tweedie family needs a variance power of 0 or at least 1, as in family='tweedie(1.5)'.")
    if name == "negative_binomial" and parameter == 0:
        raise OptionError("Theta must be positive, as in family='negative_binomial(2)'. Leave it out to estimate it.")
    if parameter is not None and name not in ("tweedie", "negative_binomial"):
        raise OptionError(f"The {name} family takes no parameter.")
    if link is not None and link not in FAMILY_LINKS[name]:
        raise OptionError(f"The {name} family takes the links {listing(FAMILY_LINKS[name])}, not {link!r}.")
    return Family(name, link or FAMILY_LINKS[name][0], parameter)


def _quasi(text: str, link: Any) -> Family:
    """From R's arguments. They share no value, so they need neither their names nor their order."""
    values = [re.sub(r"^(link|var\w*)=", "", part).strip("'\"") for part in text.split(",") if part]
    variances = [value for value in values if value in (*VARIANCES, _BINARY_VARIANCE)]
    links = {*(value for value in values if value not in variances), *([] if link is None else [link])}
    variance = next(iter(variances), "constant")
    name = "quasibinomial" if variance == _BINARY_VARIANCE else "quasi"
    link = next(iter(links), "identity")
    if len(variances) > 1 or len(links) > 1 or link not in FAMILY_LINKS[name]:
        raise OptionError(
            f"The quasi family takes one of the variances {listing([*VARIANCES, _BINARY_VARIANCE])}, and one link. "
            f"With the variance {variance!r}, the links are {listing(FAMILY_LINKS[name])}. "
            f"Here it has {listing([*variances, *(links or [link])])}."
        )
    return Family(name, link, float(VARIANCES.index(variance)) if name == "quasi" else None)
