"""The compiled row terms, against mpmath and against the NumPy forms."""

import math

import mpmath
import numpy as np
import pytest

from ooreg.blocks.block import Block, Engine
from ooreg.families import compiled, elementary
from ooreg.families.family import FAMILY_LINKS, Family, count_whole
from ooreg.families.working import working_terms
from ooreg.passes.response import NullPass, ResponsePass
from tests.support import close

EPSILON, LEAST = 2.0**-52, 2.0**-1074
ULPS = 6
PARAMETERS = {"tweedie": (1.001, 1.5, 1.7, 1.999, 2.5), "negative_binomial": (0.01, 2.0, 1e6, math.inf)}
FAMILIES = [
    family
    for name, links in FAMILY_LINKS.items()
    for link in links
    for parameter in PARAMETERS.get(name, [None])
    if not name.startswith("quasi") and (family := Family(name, link, parameter)).has_kernels
]
MEANS = {
    "log": mpmath.exp,
    "identity": lambda eta: eta,
    "sqrt": lambda eta: eta**2,
    "inverse": lambda eta: 1 / eta,
    "1/mu^2": lambda eta: 1 / mpmath.sqrt(eta),
}


def each(families):
    return pytest.mark.parametrize("family", families, ids=lambda family: f"{family}-{family.link_name}")


def assert_within_ulps(actual, expected, size, *where):
    """Of `size`. The last place of a subnormal exp(-x) may be multiplied by x squared."""
    if math.isinf(float(expected)):
        assert actual == float(expected), where
    else:
        assert abs(mpmath.mpf(float(actual)) - expected) <= ULPS * EPSILON * size + 746**2 * LEAST, where


def some_rows(family, rows=3000):
    random = np.random.default_rng(0)
    eta = family.link.predictor(random.uniform(0.02, 0.98, rows))
    y = random.integers(0, 2, rows) if family.is_binary else random.poisson(2, rows) + (not family.can_separate)
    return eta, y.astype(float), random.uniform(0.5, 2, rows)


def test_the_exponential_over_its_whole_range():
    from ooreg.families.variance_kernels import exponentiate

    x = np.append(np.random.default_rng(0).uniform(-750, 709.78, 2000), [0, 1e-300, -745.1, 709.78])
    for factor in (1.0, -0.7):
        exponentiate(x, factor, -math.inf, out := np.empty(len(x)))
        with mpmath.workdps(40):
            for own, value in zip(x, out, strict=True):
                expected = mpmath.exp(mpmath.mpf(own) * factor)
                assert abs(value - expected) <= EPSILON * expected + LEAST
    exponentiate(np.array([709.79, 1e300, np.inf, -1e300, -np.inf, np.nan]), 1.0, -math.inf, out := np.empty(6))
    np.testing.assert_array_equal(out, [np.inf, np.inf, np.inf, 0, 0, np.nan])


@pytest.mark.filterwarnings("ignore:Descending")
def test_the_series_of_the_normal_tail_is_chebyshevs():
    def scaled(t):
        if t == 1:
            return mpmath.npdf(0)
        x = 5 * (1 + t) / (1 - t)
        return (x + 5) * mpmath.ncdf(-x) * mpmath.exp(x * x / 2)

    with mpmath.workdps(60):
        series = mpmath.chebyfit(scaled, [-1, 1], len(elementary._TAIL_SERIES))
    assert sorted(map(float, series)) == sorted(elementary._TAIL_SERIES)


def exact_tails(link, eta):
    """log(mean), log(1 - mean), slope / mean, slope / (1 - mean), and the second derivative over the first."""
    if link == "cloglog":
        rate = mpmath.exp(eta)
        mean, rest, slope, bend = -mpmath.expm1(-rate), mpmath.exp(-rate), mpmath.exp(-rate) * rate, 1 - rate
    elif link == "probit":
        mean, rest, slope, bend = mpmath.ncdf(eta), mpmath.ncdf(-eta), mpmath.npdf(eta), -eta
    elif link == "logit":
        mean, rest = 1 / (1 + mpmath.exp(-eta)), 1 / (1 + mpmath.exp(eta))
        slope, bend = mean * rest, rest - mean
    else:
        mean, rest, slope, bend = mpmath.exp(eta), -mpmath.expm1(eta), mpmath.exp(eta), 1
    logs = (mpmath.log(mean), mpmath.log1p(-mean)) if mean < rest else (mpmath.log1p(-rest), mpmath.log(rest))
    return *logs, slope / mean, slope / rest, bend


@each([family for family in FAMILIES if family.is_binary])
@pytest.mark.parametrize("response", [0.0, 1.0, 0.3])
def test_binary_terms_keep_their_digits_in_both_tails(family, response):
    random, link = np.random.default_rng(1), family.link_name
    sizes = np.concatenate([random.uniform(0, 8, 150), random.uniform(8, 45, 50), [1e-300, 1e-9, 699, 720, 800, 1e6]])
    eta = -sizes if link == "log" else np.concatenate([-sizes, [0], sizes[(sizes < 700) | (link != "cloglog")]])
    terms, bends = family.unit_terms_and_bend(eta, np.full(len(eta), response), compiled=True)
    with mpmath.workdps(60):
        y = mpmath.mpf(response)
        entropy = y * mpmath.log(y) + (1 - y) * mpmath.log(1 - y) if 0 < y < 1 else 0
        for at, unit, score, information, bend in zip(eta, *terms, np.broadcast_to(bends, len(eta)), strict=True):
            log_mean, log_rest, rising, falling, own_bend = exact_tails(link, mpmath.mpf(at))
            # The cloglog's upper tail is exp(-exp(eta)), which magnifies the rounding of the inner exponential.
            growth = 1 + falling / ULPS if link == "cloglog" else 1
            loss, loss_size = -y * log_mean - (1 - y) * log_rest, -y * log_mean * growth - (1 - y) * log_rest
            assert_within_ulps(unit, 2 * (loss + entropy), 2 * (loss_size - entropy), at)
            assert_within_ulps(score, y * rising - (1 - y) * falling, y * rising * growth + (1 - y) * falling, at)
            assert_within_ulps(information, rising * falling, rising * falling * growth, at)
            if at < 50:  # Beyond, the reference itself cancels.
                assert_within_ulps(bend, own_bend - rising + falling, abs(own_bend) + rising + falling, at)


def exact_deviance_and_variance(family, y, mean):
    def y_log(ratio):
        return y * mpmath.log(ratio) if y else 0

    if family.power is None:
        theta = mpmath.mpf(family.parameter)
        return 2 * (y_log(y / mean) - (y + theta) * mpmath.log((y + theta) / (mean + theta))), mean + mean**2 / theta
    power = mpmath.mpf(family.power)
    if power == 1:
        half = y_log(y / mean) - (y - mean)
    elif power == 2:
        half = (y - mean) / mean - mpmath.log(y / mean)
    else:
        half = (y ** (2 - power) / (1 - power) + mean ** (2 - power)) / (2 - power)
        half -= y * mean ** (1 - power) / (1 - power)
    return 2 * half, mean**power


@each([family for family in FAMILIES if not family.is_binary])
def test_other_terms_keep_the_digits_that_a_rounded_mean_leaves(family):
    random = np.random.default_rng(2)
    means = np.exp(np.append(random.uniform(-5, 8, 100), random.uniform(-150, 150, 50)))
    near = 1 + random.choice([-1, 1], 50) * 10.0 ** random.uniform(-15, -1, 50)
    ratios = random.permutation(np.concatenate([near, random.uniform(0.3, 3, 60), np.exp(random.uniform(-30, 30, 40))]))
    eta, responses = family.link.predictor(means), means * ratios
    if not family.out_of_range(np.zeros(1), None)[0][0]:
        responses[::10] = 0
    terms, bends = family.unit_terms_and_bend(eta, responses, compiled=True)
    mean_of = MEANS[family.link_name]

    def rate_of(at):
        slope = mpmath.diff(mean_of, at, h=abs(at) * mpmath.mpf(10) ** -60)
        return slope, slope / exact_deviance_and_variance(family, 1, mean_of(at))[1]

    with mpmath.workdps(200):
        for row in zip(eta, responses, *terms, np.broadcast_to(bends, len(eta)), strict=True):
            at, y, unit, score, information, bend = map(mpmath.mpf, row)
            mean, (slope, rate), step = mean_of(at), rate_of(at), abs(at) * mpmath.mpf(10) ** -40
            deviance, variance = exact_deviance_and_variance(family, y, mean)
            moved = 2 * (abs(y - mean) + EPSILON * mean) * mean / variance
            # A power of y / mean comes from its logarithm, as in the NumPy form.
            growth = 1 + abs(mpmath.log(y / mean)) / ULPS if y and (family.power or 0) > 2 else 1
            assert_within_ulps(unit, deviance, deviance * growth + moved, row)
            assert_within_ulps(score, (y - mean) * rate, (abs(y - mean) + mean) * abs(rate), row)
            assert_within_ulps(information, slope * rate, slope * rate, row)
            expected = (rate_of(at + step)[1] / rate - 1) / step
            assert_within_ulps(bend, expected, abs(expected) + abs(slope / mean), row)


@each(FAMILIES)
def test_the_same_means_are_out_of_range_as_in_numpy(family):
    eta = np.array([np.nan, -800, -1, -0.0, 0.0, 1, 800])
    for response in (0.0, 1.0):
        if not family.out_of_range(np.array([response]), None)[0][0]:
            y = np.full(len(eta), response)
            with np.errstate(all="ignore"):
                actual, expected = (family.unit_terms(eta, y, compiled=choice)[0] for choice in (True, False))
            np.testing.assert_array_equal(np.isfinite(actual), np.isfinite(expected))
            close(actual[np.isfinite(actual)], expected[np.isfinite(actual)], 1e-12)
    assert not math.isfinite(family.terms(eta, y, np.ones(len(y)), compiled=True).deviance)


def test_a_ratio_that_is_subnormal_has_its_logarithm():
    unit = Family("gamma", "identity").unit_terms(np.array([1.0, 4.0]), np.array([LEAST, 2.0**-1040]), compiled=True)[0]
    close(unit, [2 * (1074 * math.log(2) - 1), 2 * (1042 * math.log(2) - 1)], 1e-15)


@each(FAMILIES)
@pytest.mark.parametrize("weighted", [False, True])
def test_working_terms_agree_with_numpy(family, weighted):
    eta, y, weights = some_rows(family)
    if family.is_binary:
        eta[:2], y[:2] = -60.0, 1.0  # Their information is raised to the floor.
    actual, expected = (
        working_terms(family, eta, y, weights if weighted else None, compiled=choice, with_excess=True)
        for choice in (True, False)
    )
    close(actual[:2], expected[:2], 1e-13)
    for ours, theirs in zip(actual[2:], expected[2:], strict=True):
        close(ours, theirs, 1e-12, 1e-12)


def test_a_long_block_of_equal_rows_sums_without_drift():
    rows = 1 << 21
    total = compiled.weigh(np.full(rows, 0.1), np.ones(rows), np.ones(rows), None)[0]
    close(total, 0.1 * rows, 1e-14)


def test_any_array_is_served_by_one_compiled_version():
    from ooreg.families.binary_kernels import probit

    family = Family("binomial", "probit")
    eta, y, _ = some_rows(family)
    frozen = y.copy()
    frozen.flags.writeable = False
    for given in (y, frozen, y.repeat(2)[::2], y.astype(int)):
        close(family.terms(eta, given, None, compiled=True).deviance, family.terms(eta, y, None).deviance, 1e-14)
    assert len(probit.signatures) == 1 and y.flags.writeable


@pytest.mark.parametrize("is_compiled", [False, True])
def test_whole_responses_are_counted_and_the_others_put_last(is_compiled):
    y = np.array([0, 2, 2, 1.5, -1, 4, 1e300])
    assert count_whole(y, np.arange(1.0, 8), 4, compiled=is_compiled).tolist() == [1, 0, 5, 0, 22]
    assert count_whole(y[:3], None, 4, compiled=is_compiled).tolist() == [1, 0, 2]


def test_the_terms_for_theta_are_derivatives_of_the_likelihood():
    eta, y, theta = np.array([-30, -1, 0.5, 3, 25]), np.array([0.0, 4, 1, 7, 2]), 1.7
    with mpmath.workdps(60):
        for at, own, *actual in zip(eta, y, *compiled.theta_terms(eta, y, theta), strict=True):

            def loglik(t, at, own=own):
                return -t * mpmath.log1p(mpmath.exp(at) / t) - own * mpmath.log(mpmath.exp(at) + t)

            first, second, crossed = (mpmath.diff(loglik, (theta, at), order) for order in ((1, 0), (2, 0), (1, 1)))
            close(actual, [-first, second, theta * crossed], 1e-14, 1e-27)


@pytest.mark.parametrize("ones", [0, 3, 10])
def test_yes_and_no_are_summed_from_their_counts(ones):
    family, y = Family("binomial", "probit"), (np.arange(10) < ones).astype(float)
    block, mean = Block((), None, y, engine=Engine.COMPILED), float(mpmath.ncdf(0.4))
    response, null = ResponsePass(family, False), NullPass(family, 0.4)
    response.update(totals := response.start(), block)
    null.update(terms := null.start(), block)
    expected = {"weight": 10, "response": ones, "constant": 0, "offset": 0, "negative": 0, "below_one": 10 - ones}
    assert totals.totals == expected
    close(terms.totals["deviance"], -2 * (ones * math.log(mean) + (10 - ones) * math.log(1 - mean)), 1e-14)
    close(terms.totals["score"], (ones - 10 * mean) * float(mpmath.npdf(0.4)) / (mean * (1 - mean)), 1e-14)
