"""The fits of many groups, held in arrays. A group's own record is made only when it is asked for."""

from __future__ import annotations

import functools
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from ooreg.blocks.columns import Columns
from ooreg.blocks.lapack import fold_panel
from ooreg.design.coding import Coding
from ooreg.design.group_coding import GroupCoding
from ooreg.design.recoding import recoded
from ooreg.errors import silenced
from ooreg.families.family import GAUSSIAN, Family
from ooreg.inference.assembly import Errors, Fitted
from ooreg.inference.covariance import Covariance
from ooreg.inference.group_keys import Keyed
from ooreg.inference.many import Estimates, estimates_of
from ooreg.inference.record import Record, Sample
from ooreg.linalg.factorisation import ROUNDING, UNIT_ROUNDOFF, Aliases, Factorisation, Noise
from ooreg.linalg.penalty import Penalty
from ooreg.linalg.stacks import StackColumns, Triangles, packed_size, unpacked
from ooreg.linalg.triangle import Triangle
from ooreg.optimize.separation import report_separation
from ooreg.optimize.solution import Estimate, Solution
from ooreg.passes.by_group import Roster

NOTES = {
    "stopped": "Newton's method did not converge, so the coefficients are not the optimum. Raise max_iter.",
    "at_edge": "Some fitted means lie at the edge of the family's range, so the standard errors are not valid.",
    "inaccurate": "The columns are nearly collinear, so the results may have fewer than six correct digits.",
    "saturated": "The standard errors are undefined, as some rows have a leverage of 1. Use HC1.",
}
"""For the flags of these names among a stack's facts."""
_SINGULAR = 1e-12


@dataclass(frozen=True)
class StackRecord:
    """The fits of a stack of groups. Every array has a line for each."""

    roster: Roster
    columns: StackColumns
    shift: np.ndarray
    """For the dense slots, then y."""
    r: np.ndarray
    """Packed `Triangles`."""
    coef: np.ndarray
    """In order, for the shifted columns; zero where one is not kept."""
    facts: dict[str, np.ndarray]
    """Their scalars by name, such as `nobs` and `deviance`. One that is zero for all may be left out."""
    meat: np.ndarray | None = None
    unpenalised: np.ndarray | None = None
    """For linear models with a ridge, `r` without it."""

    def __getitem__(self, name: str) -> np.ndarray:
        return self.facts.get(name, np.broadcast_to(0.0, len(self.roster)))

    def take(self, members: np.ndarray | slice) -> StackRecord:
        return StackRecord(
            self.roster.take(members),
            self.columns.take(members),
            self.shift[members],
            self.r[members],
            self.coef[members],
            {name: own[members] for name, own in self.facts.items()},
            *(None if own is None else own[members] for own in (self.meat, self.unpenalised)),
        )

    def agrees_with(self, coding: Coding, groups: int) -> bool:
        """Whether its arrays have the sizes that kernels will take on trust."""
        roster, columns, dense = self.roster, self.columns, coding.design.shape.dense
        count, width, triangle = len(roster), roster.width, (packed_size(roster.width + 1),)
        sizes = [
            (self.shift, (dense + 1,)),
            (self.r, triangle),
            (self.unpenalised, triangle),
            (self.meat, (width, width)),
        ]
        sizes += [(own, (width,)) for own in (self.coef, columns.order, columns.columns)]
        return (
            (roster.count, roster.dense, roster.slots.ndim) == (groups, dense, 2)
            and all(own is None or own.shape == (count, *size) for own, size in sizes)
            and all(len(own) == count for own in (roster.slots, *self.facts.values()))
            and bool((np.sort(columns.order, axis=1) == np.arange(width)).all())
            and bool(columns.columns.max() < len(coding.slots))
        )

    def triangles(self) -> Triangles:
        return Triangles(unpacked(self.r), self.columns)

    def kept(self) -> np.ndarray:
        places = np.arange(self.columns.width)
        return (self.r[:, places * (places + 3) // 2] > 0) & (self.columns.columns >= 0)

    def plain_coef(self) -> np.ndarray:
        """For the columns as they are; NaN where aliased."""
        coef = np.where(self.kept(), self.coef, math.nan)
        if self.columns.intercept:
            coef[:, 0] = self["intercept"]
        return coef

    def errors(self, recoding: np.ndarray | None = None) -> np.ndarray:
        """As `Covariance.errors` gives them; or those of `recoding` times the coefficients."""
        triangles = self.triangles()
        root = triangles.root
        root[:, 0] -= np.einsum("ni,nij->nj", self.columns.centres(self.shift), root)
        root = root if recoding is None else recoding @ root
        variances = squares = np.einsum("nij,nij->ni", root, root)
        if self.meat is not None:
            variances = np.einsum("nij,nij->ni", root, root @ self.meat)
            rounding = ROUNDING * squares * np.abs(np.einsum("nii->ni", self.meat)).max(axis=1, keepdims=True)
            variances = np.where(variances < -rounding, math.nan, np.maximum(variances, 0.0))
        return np.where(triangles.kept, self["scale"][:, None] * np.sqrt(variances), math.nan)

    def wald_statistics(self) -> np.ndarray:
        """For all slopes being zero, times their number, with the meat. NaN where that is singular."""
        assert self.meat is not None
        triangles, first = self.triangles(), int(self.columns.intercept)
        tested, z, meat = triangles.kept[:, first:], triangles.z[:, first:], self.meat[:, first:, first:]
        meat = np.where(tested[:, :, None] & tested[:, None, :], meat, np.eye(tested.shape[1]))
        scales = np.sqrt(np.einsum("nii->ni", meat))
        values, vectors = np.linalg.eigh(np.nan_to_num(meat / scales[:, :, None] / scales[:, None, :]))
        sums = (np.einsum("ni,nij->nj", z / scales, vectors) ** 2 / values).sum(axis=1) / self["scale"] ** 2
        least = UNIT_ROUNDOFF * (tested * scales**2).max(axis=1, keepdims=True, initial=0.0)
        is_regular = (values > _SINGULAR * values[:, -1:]) & (~tested | (scales**2 > least))
        return np.where(is_regular.all(axis=1), sums, math.nan)


@dataclass(frozen=True)
class GroupedRecord(Keyed):
    """It follows the protocol `Many`."""

    groups: GroupCoding
    sample: Sample
    family: Family | None
    ridge: float
    vcov: str | None
    stacks: tuple[StackRecord, ...]
    faults: np.ndarray
    reasons: tuple[str, ...]

    @property
    def coding(self) -> Coding:
        return self.groups.coding

    @functools.cached_property
    def _homes(self) -> np.ndarray:
        """For each position: its stack, and its member there."""
        homes = np.empty((2, len(self)), np.int32)
        for number, stack in enumerate(self.stacks):
            positions = self._positions(stack)
            homes[0, positions], homes[1, positions] = number, np.arange(len(positions))
        return homes

    def _positions(self, stack: StackRecord) -> np.ndarray:
        return np.searchsorted(self.fitted, stack.roster.groups)

    def test_df(self, stack: StackRecord) -> np.ndarray:
        if not (self.family or GAUSSIAN).estimates_dispersion:
            return np.full(len(stack.roster), math.inf)
        return stack["clusters"].min(axis=1) - 1.0 if "clusters" in stack.facts else stack["nobs"] - stack["parameters"]

    def estimates(self, *, with_errors: bool) -> Iterator[Estimates]:
        for stack in self.stacks:
            if self.coding.design.spec.mapped_factors():
                yield from self._in_contrasts(stack, with_errors=with_errors)
            else:
                yield self._estimates(stack, with_errors=with_errors)

    def _estimates(self, stack: StackRecord, recoding: np.ndarray | None = None, *, with_errors: bool) -> Estimates:
        coef = stack.plain_coef() if recoding is None else np.nan_to_num(stack.plain_coef()) @ recoding.T
        errors = stack.errors(recoding) if with_errors and self.vcov else np.broadcast_to(math.nan, coef.shape)
        return Estimates(self._positions(stack), stack.columns.columns, coef, errors, self.test_df(stack))

    def _in_contrasts(self, stack: StackRecord, *, with_errors: bool) -> Iterator[Estimates]:
        """Groups with the same levels share one map from treatment coding. One with aliased columns needs its own."""
        places = {name: place for place, name in enumerate(self.coding.reported_names)}
        has_aliases = (~stack.kept() & (stack.columns.columns >= 0)).any(axis=1)
        alone = np.where(has_aliases, np.arange(len(has_aliases)), -1)
        kinds = np.unique(np.column_stack([stack.roster.slots, alone]), axis=0, return_inverse=True)[1].ravel()
        for members in np.split(np.argsort(kinds, kind="stable"), np.cumsum(np.bincount(kinds))[:-1]):
            part = stack.take(members)
            coding, positions = self.groups.own(part.roster.groups[0]), self._positions(part)
            if has_aliases[members[0]]:
                own = estimates_of([self.record(positions[0])], with_errors=with_errors)
            else:
                recoding, count = np.eye(part.columns.width), len(coding.slots)
                recoding[:count, :count] = recoded(coding, np.eye(count))[0]
                own = self._estimates(part, recoding, with_errors=with_errors)
            columns = np.full(own.coef.shape, -1)
            columns[:, : len(coding.slots)] = [places[name] for name in coding.reported_names]
            yield own._replace(positions=positions, columns=columns)

    def scalars(self) -> dict[str, np.ndarray]:
        parts, order = list(map(self._scalars, self.stacks)), np.argsort(np.lexsort(self._homes[::-1]))
        return {name: np.concatenate([part[name] for part in parts])[order] for name in parts[0]}

    @np.errstate(all="ignore")
    def _scalars(self, stack: StackRecord) -> dict[str, np.ndarray]:
        """By the definitions of `statistics`."""
        family, nobs, deviance, explained = (
            self.family or GAUSSIAN,
            stack["nobs"],
            stack["deviance"],
            stack["explained"],
        )
        left, rank = nobs - stack["parameters"], stack.kept().sum(axis=1)
        inputs = (stack[name].tolist() for name in ("deviance", "constant", "weight", "nobs", "log_weights"))
        loglik, counted = np.array(list(map(family.loglik, *inputs))), stack["parameters"] + family.extra_parameters
        scalars = {
            "nobs": nobs.astype(np.int64),
            "n_dropped": stack["n_dropped"].astype(np.int64),
            "df_resid": left if self.ridge else left.astype(np.int64),
            "rank": rank,
            "deviance": deviance,
            "loglik": loglik,
            "aic": 2 * counted - 2 * loglik,
            "bic": np.log(nobs) * counted - 2 * loglik,
        }
        if self.family is not None:
            converged = (stack["stopped"] == 0) & ~stack["separated"].any(axis=1)
            return scalars | {name: stack[name] for name in ("null_deviance", "dispersion")} | {"converged": converged}
        slopes, total = rank - stack.columns.intercept, explained + deviance
        tested = explained / stack["dispersion"] if stack.meat is None else stack.wald_statistics()
        fstat = np.where((slopes > 0) & (not self.ridge), tested / slopes, math.nan)
        return scalars | {
            "sigma": np.sqrt(stack["dispersion"]),
            "r2": explained / total,
            "adj_r2": np.where(left > 0, 1 - deviance / total * (nobs - stack.columns.intercept) / left, math.nan),
            "fstat": fstat,
            "f_pvalue": special.fdtrc(slopes, self.test_df(stack), fstat),
        }

    def record(self, position: int) -> Record:
        number, member = self._homes[:, position].tolist()
        stack, coding = self.stacks[number].take(slice(member, member + 1)), self.groups.own(self.fitted[position])
        columns, penalty = coding.columns, Penalty(self.ridge)
        facts = {name: own[0].tolist() for name, own in stack.facts.items()}
        factorisation = _factorisation(stack, coding, columns, penalty)
        kept = np.flatnonzero(factorisation.kept)
        central = float(stack.coef[0, 0]) if columns.intercept else 0.0
        notes = [note for name, note in NOTES.items() if facts.get(name)]
        if is_separated := any(facts.get("separated", ())):
            with silenced():
                notes.append(report_separation(columns.take(stack["separated"][0, : len(columns)])))
        solution = Solution(
            Estimate(factorisation.kept, stack.plain_coef()[0, kept], stack.shift[0, :-1].copy(), central),
            "cholesky",
            facts["deviance"],
            facts["null_deviance"],
            factorisation,
            facts.get("explained"),
            converged=not is_separated and not facts.get("stopped"),
            history=((math.nan, math.nan),) * facts.get("steps", 0),
            condition=factorisation.condition,
            notes=tuple(notes),
            **{name: facts[name] for name in ("pearson", "constant", "weight") if name in facts},
        )
        meat = None if stack.meat is None else stack.meat[0][np.ix_(kept, kept)]
        covariance = Covariance(factorisation.inverse, meat, facts["scale"], factorisation.centres)
        errors = Errors(self.vcov, covariance if self.vcov else None, tuple(facts.get("clusters", ())))
        sample = Sample(round(facts["nobs"]), facts.get("n_dropped", 0), facts.get("log_weights", 0.0), 0)
        return Fitted(coding, solution, sample, self.family, penalty).record(errors, self.sample.passes)

    def remarks(self) -> list[str]:
        counts = {name: sum(int(np.count_nonzero(stack[name])) for stack in self.stacks) for name in NOTES}
        lines = [f"In {count:,} of the groups: {NOTES[name]}" for name, count in counts.items() if count]
        if separated := self.count_separated():
            lines.append(
                f"In {separated:,} of the groups, the response is separated: some coefficients are meaningless."
            )
        for text in self.groups.seen:
            own = "contrasts" if text in self.coding.design.spec.mapped_factors() else "a baseline"
            lines.append(f"Each group has its own levels of {text}, and so may have {own} of its own.")
        return lines

    def count_separated(self) -> int:
        return sum(int(stack["separated"].any(axis=1).sum()) for stack in self.stacks) if self.family else 0


def _factorisation(stack: StackRecord, coding: Coding, columns: Columns, penalty: Penalty) -> Factorisation:
    """Of a stack's only member."""
    shape, count, shift = coding.design.shape, len(columns), stack.shift[0].copy()
    r, whole = unpacked(stack.r)[0], unpacked(stack.r if stack.unpenalised is None else stack.unpenalised)[0]
    rows, lower = np.empty((shape.slots + 1, len(r))), np.zeros((shape.slots + 1,) * 2)
    rows[stack.columns.order[0, : shape.slots]], rows[-1] = whole.T[: shape.slots], whole[:, -1]
    fold_panel(lower, rows)
    moments, kept = replace(Triangle(shift, lower), method="cholesky"), stack.kept()[0, :count]
    places, norms, centres = np.flatnonzero(kept), np.linalg.norm(r, axis=0), columns.centres(shift, shape)
    own = norms[:count]
    noise = Noise.of(columns, own, np.hypot(own, centres * math.sqrt(moments.weight)), ROUNDING, penalty)
    return Factorisation(
        moments,
        penalty,
        columns.take(kept),
        kept,
        shift,
        centres[kept],
        r[np.ix_(places, places)],
        r[places, -1],
        float(r[count:, -1] @ r[count:, -1]),
        own[kept],
        float(norms[-1]),
        1.0,
        Aliases(columns.take(~kept), r[np.ix_(places, np.flatnonzero(~kept))], own[~kept], noise),
    )
