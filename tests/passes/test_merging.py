"""For every pass, merging the states of the parts gives the state of the whole."""

import dataclasses
import functools
import importlib
import inspect
import itertools
import pkgutil

import numpy as np
import pytest
from scipy import sparse

import ooreg.passes
from ooreg.blocks.block import Block, Engine, Shape
from ooreg.blocks.exact import Exact
from ooreg.blocks.factors import Factors
from ooreg.families.family import Family
from ooreg.passes import (
    base,
    by_group,
    cells,
    census,
    columns,
    effects,
    extremes,
    floored,
    folds,
    gram,
    leverage,
    likelihood,
    multinomial,
    narrowed,
    one_sided,
    points,
    rebased,
    recombined,
    residual,
    response,
    responses,
    scores,
    theta,
    thinned,
    tsqr,
    working,
    working_set,
)
from ooreg.passes.pairs import PairSums
from ooreg.passes.predictor import Predictor
from ooreg.storage.schema import STORED, tag_of
from tests.support import close

ROWS, SHAPE, SHIFT, RANDOM = 240, Shape(2, 4, 1), np.array([5.0, -2.0]), np.random.default_rng(0)
WHOLE = Block(
    RANDOM.normal(size=(2, ROWS)) + SHIFT[:, None] + np.linspace(-1, 1, ROWS),
    sparse.csr_array((RANDOM.normal(size=ROWS), RANDOM.integers(0, 4, ROWS), np.arange(ROWS + 1))),
    RANDOM.poisson(2, ROWS).astype(float),
    weights=RANDOM.uniform(0.5, 2, ROWS),
    offset=RANDOM.normal(0, 0.1, ROWS),
    clusters=tuple(RANDOM.integers(0, size, ROWS, np.int32) for size in (7, 3)),
    effects=(np.arange(ROWS, dtype=np.int32) // 30, RANDOM.integers(0, 5, ROWS, np.int32)),
    engine=Engine.PLAIN,
    slopes=(RANDOM.normal(size=ROWS),),
)
FAMILY = Family("quasipoisson", "log")
AT, ALONG = (Predictor(RANDOM.normal(0, 0.2, SHAPE.slots), SHIFT) for _ in range(2))
BASIS = scores.SandwichBasis(FAMILY, AT, SHAPE, None)
CODES = np.arange(20) % 3
CLASSES, TOWARD = (multinomial.ClassPredictor(RANDOM.normal(0, 0.2, (2, SHAPE.slots)), SHIFT, CODES) for _ in range(2))
PASSES = [
    multinomial.ClassCurvaturePass(CLASSES, TOWARD),
    multinomial.ClassLikelihoodPass(CLASSES, SHAPE),
    multinomial.ClassRecessionPass(TOWARD),
    multinomial.ClassScoresPass(CLASSES, gram.GramPass(SHAPE, shift=np.zeros(3)), False),
    multinomial.ClassTotalsPass(20),
    multinomial.MixedColumnsPass(gram.GramPass(Shape(2, 0)), CLASSES.coef.T, SHIFT),
    responses.ResponsesPass(gram.GramPass(SHAPE), 0, 1),
    base.Together((gram.GramPass(SHAPE), columns.ColumnPass(SHAPE))),
    census.CensusPass((np.arange(8) == 2, np.zeros(5, bool)), FAMILY, False, True),
    census.CentredPass(census.CentresPass((5,)), (np.arange(5.0),)),
    census.CentresPass((5,)),
    columns.ColumnPass(SHAPE),
    columns.FourthPowersPass(SHAPE, SHIFT),
    effects.EffectsPass(SHAPE, (8, 5), 2, 1 << 20, 1),
    effects.WithinPass(
        gram.GramPass(Shape(3, 0)), np.array([1, 2, 4]), np.zeros(3), tuple(RANDOM.normal(size=(n, 4)) for n in (8, 5))
    ),
    extremes.RecessionPass(FAMILY, ALONG),
    extremes.RisePass(ALONG),
    extremes.SpanPass(AT),
    folds.FoldPass(SHAPE, 3, 1),
    folds.SeededPass(folds.TrainingPass(columns.ColumnPass(SHAPE), 1), 3, 1, np.arange(ROWS + 1)),
    folds.SquaredWeightsPass(columns.ColumnPass(SHAPE)),
    folds.TrainingPass(columns.ColumnPass(SHAPE), folds.WHOLE),
    points.HessianPass(FAMILY, SHAPE, AT.coef / 10, folds.WHOLE),
    points.PointsPass(FAMILY, sparse.csr_array(RANDOM.normal(0, 0.05, (19, SHAPE.slots))), np.full(19, folds.WHOLE)),
    working_set.CensusPass(SHAPE),
    working_set.GatherPass(True, 0),
    working_set.SelectedPass(
        gram.GramPass(Shape(1, 2)), working_set.Selection(np.array([2, 3, 6]), SHIFT[1:], np.zeros(3), FAMILY)
    ),
    gram.GramPass(SHAPE),
    gram.GramPass(SHAPE, 1 << 20),
    leverage.LeveragePass(Family("tweedie", "log", 1.5), AT, RANDOM.normal(size=(SHAPE.slots, 3)), 2.0, False),
    likelihood.CurvaturePass(ALONG, FAMILY, AT),
    likelihood.GradientPass(FAMILY, AT),
    likelihood.RemainderPass(FAMILY, AT, ALONG),
    likelihood.ReweightedPass(gram.GramPass(SHAPE), FAMILY, AT, True),
    one_sided.DistancePass(np.array([1]), AT, ALONG, (-9.0, 9.0)),
    one_sided.ExcludingPass(gram.GramPass(SHAPE), np.array([3])),
    one_sided.SidesPass(FAMILY, SHAPE),
    rebased.RebasedPass(SHAPE, np.append(SHIFT, 2.0), np.zeros(SHAPE.slots), np.array([AT.coef, ALONG.coef])),
    recombined.RecombinedPass(gram.GramPass(Shape(3, 4)), recombined.Recombination((AT,), ALONG, True)),
    residual.ResidualPass(Exact.of(AT.coef)),
    residual.WhitenedPass(Exact.of(RANDOM.normal(size=(3, SHAPE.slots)))),
    response.NullPass(FAMILY, 0.5),
    response.ResponsePass(Family("poisson", "log"), False),
    scores.ClusterPass(BASIS, (7, 3), 1 << 20),
    scores.MeatPass(BASIS, False),
    narrowed.NarrowedPass(gram.GramPass(Shape(1, 0)), (1,), ()),
    theta.CountsPass(4),
    theta.GammaPartPass(1.5),
    theta.MeanPartPass(Family("negative_binomial", "log", 1.5), AT),
    tsqr.TrianglePass(SHAPE),
    floored.FlooredPass(gram.GramPass(SHAPE), Family("tweedie", "inverse", 1.5), AT, 0.1),
    working.WorkingPass(gram.GramPass(SHAPE), Family("tweedie", "log", 1.5), AT, True, 1e-9),
]


def numbers(state):
    """A state's content, in a form that does not depend on its shift or on the order of its sums."""
    if hasattr(state, "symmetric"):
        state = state.shifted(np.zeros_like(state.shift))
        if hasattr(state, "lower"):
            return numbers(state.lower @ state.lower.T)
        return numbers([np.triu(state.head), state.cross, state.table])
    if isinstance(state, effects.EffectSums):
        for sums in state.groups:
            sums[:, 1 : 1 + len(state.totals.shift)] += sums[:, :1] * state.totals.shift
    if isinstance(state, columns.ColumnSums):
        state.move_to(np.zeros_like(state.shift))
    if isinstance(state, scores.ClusterSums):
        state.pairs()
    if isinstance(state, residual.ResidualSums):
        return numbers(state.high + state.low)
    if isinstance(state, working_set.Census):
        state.lengths = [sum(state.lengths)]
    if isinstance(state, working_set.Pieces):
        state.dense, state.sparse = np.hstack(state.dense), sparse.vstack(state.sparse).toarray()
    if isinstance(state, PairSums):
        return numbers(state.matrix().toarray())
    if dataclasses.is_dataclass(state):
        assert tag_of(type(state)) in STORED, "a checkpoint could not hold it"
        return numbers(vars(state))
    if isinstance(state, dict):
        return numbers([state[name] for name in sorted(state)])
    if isinstance(state, list | tuple):
        return [number for part in state for number in numbers(part)]
    return [] if state is None else np.ravel(state).tolist()


def state_of(step, start, stop):
    step = base.for_task(step, start)
    state = step.start()
    if stop > start:
        step.update(state, WHOLE.take(np.arange(start, stop)))
    return state


@pytest.mark.parametrize("cuts", [(0, 100, ROWS), (0, 0, 1, 90, 90, 230, ROWS, ROWS)], ids=["two", "uneven"])
@pytest.mark.parametrize("step", PASSES, ids=lambda step: type(step).__name__)
def test_merged_equals_sequential(step, cuts):
    parts = [state_of(step, *ends) for ends in itertools.pairwise(cuts)]
    expected = numbers(state_of(step, 0, ROWS))
    assert np.any(expected)
    close(numbers(functools.reduce(lambda a, b: a.merge(b), parts)), expected, 1e-10, 1e-10)


def test_merged_cells_equal_sequential_ones():
    step, block = cells.CellsPass(100, 64, False), Block(WHOLE.dense.round(), None, WHOLE.y, WHOLE.weights)
    whole, first, second = step.start(), step.start(), step.start()
    for state, rows in ((whole, range(ROWS)), (first, range(100)), (second, range(100, ROWS))):
        step.update(state, block.take(np.array(rows)))
    close(first.merge(second).sums(), whole.sums())
    close(first.block().dense, whole.block().dense)


def test_a_merged_sample_is_bounded_and_stands_for_every_level():
    """Its draws depend on the blocks, so it can equal the sequential one only in what it estimates."""
    codes = np.minimum(RANDOM.geometric(0.7, 400_000), 9) - 1
    block = Block(RANDOM.normal(size=(1, len(codes))), Factors.of_groups(codes, 9).as_sparse(), np.ones(len(codes)))
    step = thinned.ThinnedPass(Shape(1, 9, 1), 8000)
    states = [step.start() for _ in range(8)]
    for state, part in zip(states, block.pieces(50_000), strict=True):
        step.update(state, part)
    sample = functools.reduce(lambda a, b: a.merge(b), states).block(step.shape, Engine.PLAIN)
    assert 2000 < sample.rows <= 8000
    close(sample.weights @ sample.sparse, np.bincount(codes), 0.2)
    close((sample.weights @ sample.sparse)[-2:], np.bincount(codes)[-2:], 0)


ROSTER = by_group.Roster(np.array([0, 2]), 3, 2, np.array([[0, 1, 2, 3]] * 2, np.int32))
OWN = by_group.MemberPredictors.of(ROSTER, RANDOM.normal(size=(2, 3)), *RANDOM.normal(0, 0.1, (2, 2, 7)))
BY_GROUP = [
    by_group.GroupLevelsPass(3, ((0, 1, 4),), 1 << 20),
    by_group.MemberClusterPass(OWN, FAMILY, (7, 3), 1 << 20),
    by_group.MemberGramPass(ROSTER, Family("poisson", "log"), False),
    by_group.MemberMeatPass(OWN, FAMILY, False, 1, RANDOM.normal(0, 0.01, (2, 7, 7))),
    by_group.MemberStepPass(OWN, Family("negative_binomial", "log", 2.0)),
]


@pytest.mark.parametrize("step", BY_GROUP, ids=lambda step: type(step).__name__)
def test_merged_groups_equal_sequential_ones(step):
    factor = Factors.of_groups(WHOLE.sparse.indices, 4).as_sparse()
    block = dataclasses.replace(WHOLE, sparse=factor, groups=(np.arange(ROWS, dtype=np.int32) // 90,))
    whole, first, second = step.start(), step.start(), step.start()
    for state, rows in ((whole, range(ROWS)), (first, range(50)), (second, range(50, ROWS))):
        step.update(state, block.take(np.array(rows)))
    close(numbers(first.merge(second)), numbers(whole), 1e-10, 1e-10)


def test_every_pass_is_among_those():
    modules = [
        importlib.import_module(own.name) for own in pkgutil.walk_packages(ooreg.passes.__path__, "ooreg.passes.")
    ]
    classes = {cls for module in modules for _, cls in inspect.getmembers(module, dataclasses.is_dataclass)}
    assert {cls for cls in classes if hasattr(cls, "update")} == {
        *map(type, PASSES),
        *map(type, BY_GROUP),
        cells.CellsPass,
        thinned.ThinnedPass,
    }
