"""What files and hashes call each class and field. These names are the saved format, and the classes' own are not.

To rename or move a class, change its `place` here. To rename a field, write `name_in_files=new_name`.
"""

from __future__ import annotations

import functools
import pkgutil
from typing import Any, NamedTuple


class Entry(NamedTuple):
    place: str
    """The class, below `ooreg`."""
    fields: str = ""
    added: str = ""
    """Later fields. Each is left out while it has its default, so that older hashes stay as they were."""
    pickled: str = ""
    """Where pickles of 0.3.0 look for the class, if that is not its place now."""

    def attributes(self) -> dict[str, str]:
        """The attribute for each name in files."""
        return {field.partition("=")[0]: field.rpartition("=")[2] for field in f"{self.fields} {self.added}".split()}


_MODELS = {
    "fit": Entry(
        "inference.record:Record",
        "coding estimate sample solver deviance null_deviance explained parameters dispersion loglik family ridge vcov "
        "covariance clusters test_df condition converged history notes moments effects trace",
        added="null_direction stages aliases tuning theta_se origin",
        pickled="results.record:Record",
    ),
    "stages": Entry("inference.record:Stages", "first tests"),
    "tuning": Entry("inference.record:Tuning", "smooths counted variances effects"),
    "path": Entry(
        "inference.path:PathRecord",
        "coding sample l1_ratio table coefs shift levels=central_values",
        added="family cv_mse fold_errors unconverged",
        pickled="results.path:PathRecord",
    ),
    "groups": Entry("inference.grouped:GroupedRecord", "groups sample family ridge vcov stacks faults reasons"),
    "separate groups": Entry("inference.separate:SeparateRecord", "whole sample records faults reasons"),
    "responses": Entry("inference.responses:ResponsesRecord", "coding names records"),
    "multinomial": Entry(
        "inference.multinomial:MultinomialRecord",
        "coding sample classes coefs deviance null_deviance parameters ridge solver converged history notes "
        "null_direction aliases vcov clusters root meat",
    ),
    "stack": Entry("inference.grouped:StackRecord", "roster columns shift r coef facts meat unpenalised"),
    "roster": Entry("passes.by_group:Roster", "groups count dense slots"),
    "stack columns": Entry("linalg.stacks:StackColumns", "order columns intercept"),
    "estimate": Entry(
        "optimize.solution:Estimate", "kept coef shift level=central_value", pickled="solvers.solution:Estimate"
    ),
    "covariance": Entry(
        "inference.covariance:Covariance", "root meat scale centres", pickled="solvers.covariance:Covariance"
    ),
    "sample": Entry(
        "inference.record:Sample",
        "nobs n_dropped log_weights passes",
        added="n_perfect n_singletons n_perfect_rows",
        pickled="results.record:Sample",
    ),
    "effects": Entry("inference.record:Effects", "values within_total", pickled="results.record:Effects"),
    "gram": Entry("linalg.gram:Gram", "shift head cross table", pickled="passes.gram:Gram"),
    "triangle": Entry(
        "linalg.triangle:Triangle", "shift lower blur=rounding_error", pickled="passes.triangle:Triangle"
    ),
    "Point": Entry("passes.predictor:Predictor", "coef shift", added="effects"),
    "family": Entry("families.family:Family", "name link_name parameter", added="estimated zeros"),
}
_DESIGNS = {
    "coding": Entry("design.coding:Coding", "design present selected"),
    "group coding": Entry("design.group_coding:GroupCoding", "coding seen"),
    "design": Entry("design.design:Design", "spec columns levels transforms matrix", added="rounds_as_r"),
    "spec": Entry(
        "design.spec:Spec",
        "formula text weights trials clusters frequency labelled_response reading",
        added="subset folds lags group contrasts responses classes",
    ),
    "formula": Entry(
        "design.formula:Formula",
        "response terms intercept offsets absorbed removed",
        added="slopes endogenous instruments random",
    ),
    "kind": Entry("sources.base:Kind"),
    "column": Entry("sources.base:Column", "kind single unit", added="zone bits"),
    "matrix": Entry("sources.base:MatrixInfo", "width names sparse single entries_per_row zero_based"),
    "levels": Entry("design.levels:Levels", "values declared"),
    "crossing": Entry("design.crossing:Crossing", "parts"),
    "scaling": Entry("design.transforms:Scaling", "centre scale summary"),
    "raw polynomial": Entry("design.transforms:RawPolynomial", "degree"),
    "polynomial": Entry("design.transforms:Polynomial", "summary"),
    "spline": Entry("design.transforms:Spline", "inner lower upper degree intercept natural"),
    "margin": Entry("design.smooths:Margin", "breaks degree cyclic mixture roughness"),
    "smooth": Entry("design.smooths:Smooth", "margins means"),
    "bins": Entry("design.bins:Bins", "breaks right closed labels"),
    "codes": Entry("design.codes:Codes", "source codes levels"),
    "recurrence": Entry("design.summaries:Recurrence", "order weight origin diagonal beside distinct"),
}
# The states of passes, which checkpoints hold.
_STATES = {
    "merger": Entry("engine.job:Merger", "depth count levels states"),
    "counted": Entry("engine.rows:Counted", "state tally"),
    "tally": Entry(
        "design.tally:Tally",
        "read dropped used nobs log_weights checksum missing undefined present sums",
        added="incomplete",
    ),
    "findings": Entry("design.learn:Findings", "summaries"),
    "smooth findings": Entry("design.knots:SmoothFindings", "values sums"),
    "distinct values": Entry("design.knots:DistinctValues", "capacity least most largest_hash parts"),
    "level set": Entry("design.levels:LevelSet", "name memory parts origin order agreed"),
    "quantiles": Entry("design.quantiles:Quantiles", "least most exact thinned", added="capacity"),
    "brackets": Entry("design.quantiles:Brackets", "least most last_rank doubt bounds below within capacity"),
    "distinct rows": Entry("blocks.distinct:DistinctRows", "limit rows count gave_up keys amounts layout"),
    "sums": Entry("passes.base:Sums", "values"),
    "column sums": Entry("passes.columns:ColumnSums", "shift sums squares"),
    "pair sums": Entry("passes.pairs:PairSums", "shape budget summed pending"),
    "residual sums": Entry("passes.residual:ResidualSums", "high low"),
    "likelihood": Entry("passes.likelihood:Likelihood", "gradient moments totals", added="excess"),
    "sides": Entry("passes.one_sided:Sides", "flags"),
    "thinned": Entry("passes.thinned:Thinned", "most_rows scale numbers codes entries has_trials"),
    "learned": Entry("engine.learning:Learned", "findings design gram tally most_slots"),
    "states": Entry("passes.base:States", "parts"),
    "extremes": Entry("passes.extremes:Extremes", "helps harms"),
    "member sums": Entry("passes.by_group:MemberSums", "size grams totals peaks"),
    "group levels": Entry("passes.by_group:GroupLevels", "pairs"),
    "meat": Entry("passes.scores:Meat", "gram saturated"),
    "cluster sums": Entry("passes.scores:ClusterSums", "budget single pair_keys pair_sums"),
    "effect sums": Entry("passes.effects:EffectSums", "totals groups pairs homes", added="squares gram"),
    "folds": Entry("passes.folds:Folds", "states turn"),
    "placed": Entry("passes.folds:Placed", "state position"),
    "census": Entry("passes.working_set:Census", "entries sums lengths"),
    "pieces": Entry("passes.working_set:Pieces", "dense sparse vectors"),
    "path point": Entry(
        "optimize.lasso.problem:Point", "penalty columns slopes intercept errors converged entry diverging sweeps"
    ),
}
STORED = _MODELS | _DESIGNS | _STATES
"""By tag, the only classes that reading a file can build."""

HASHED = {
    "GramPass": Entry("passes.gram:GramPass", "shape sparse_budget", added="shift"),
    "Decoder": Entry("design.decode:Decoder", "design raise_on_missing subtract_offset engine", added="without"),
    "EffectsPass": Entry("passes.effects:EffectsPass", "shape sizes clusterings pair_budget", added="slopes"),
    "WithinPass": Entry("passes.effects:WithinPass", "inner slots shift projections", added="as_offset"),
    "Scores": Entry("passes.scores:SandwichBasis", "family point=predictor shape whitener"),
    "MeatPass": Entry("passes.scores:MeatPass", "scores=basis frequency power bread bread_is_root", added="inner"),
    "ClusterPass": Entry("passes.scores:ClusterPass", "scores=basis sizes budget"),
    "CurvaturePass": Entry("passes.likelihood:CurvaturePass", "direction family point=predictor"),
}
"""A checkpoint names each pass by a hash of its inputs, in which a class goes by its own name and fields.

These have been renamed or extended since, and keep their hashes.
"""

PICKLED = (
    *(entry for entry in STORED.values() if entry.pickled),
    Entry("inference.statistics:Test", pickled="results.statistics:Test"),
    Entry("inference.summary:Summary", pickled="results.summary:Summary"),
    Entry("inference.summary:Layout", pickled="results.summary:Layout"),
)

_TAGS = {f"ooreg.{entry.place}": tag for tag, entry in (STORED | HASHED).items()}


def tag_of(cls: type) -> str | None:
    return _TAGS.get(f"{cls.__module__}:{cls.__qualname__}")


@functools.cache
def class_of(entry: Entry) -> Any:
    return pkgutil.resolve_name(f"ooreg.{entry.place}")
