"""A fit's terms, and the exact fit of any subset of them on the same rows."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import replace

import numpy as np

from ooreg.design.coding import Coding
from ooreg.design.formula import Formula, Term, parse_formula, term_label
from ooreg.design.learn import factor_expressions, state_nodes
from ooreg.design.row_options import counted_response
from ooreg.design.spec import resolve_constants
from ooreg.design.syntax import column
from ooreg.errors import FormulaError, OptionError, nearest
from ooreg.inference.record import NO_SANDWICH, Record, Trace
from ooreg.models.pooling import Part, moments_of, moved_to


class ModelTerms:
    """The units of selection: a formula's terms; or single columns, for a matrix or a subset of a term's columns."""

    def __init__(self, record: Record) -> None:
        self.record, coding = record, record.coding
        self.by_column = record.design.matrix is not None or coding.selected is not None
        if self.by_column:
            self.terms: list[Term] = [(column(name).text,) for name in coding.names[coding.intercept :]]
            self.slots = list(coding.slots[coding.intercept :, None])
        else:
            self.terms, self.slots = [term.placed.term for term in coding.terms], [term.slots for term in coding.terms]
        self.labels = [term_label(term) for term in self.terms]
        sets = [frozenset(term) for term in self.terms]
        self._numbers = {term: number for number, term in enumerate(sets)}
        self.margins = [
            {n for n, other in enumerate(sets) if other < term} if len(term) > 1 else set() for term in sets
        ]

    def __len__(self) -> int:
        return len(self.terms)

    def parse(self, text: str | Sequence[str]) -> tuple[list[int], bool]:
        """The terms that a formula or a list of names asks for, and whether it has an intercept. `.` is all of them."""
        own = self.record.design.spec.formula
        if not isinstance(text, str):
            by_label = dict(zip(self.labels, self.terms, strict=True))
            text = " + ".join([str(int(own.intercept)), *(":".join(by_label.get(name, (name,))) for name in text)])
        elif not self.by_column:
            text = resolve_constants(text, self.record.design.columns, own.response)
        formula = parse_formula(text, lambda _: self.terms, own.response)
        formula = counted_response(formula, has_trials=False)[0] if self.record.design.spec.trials else formula
        if (
            formula.response != own.response
            or formula.other_expressions
            or not set(formula.offsets) <= set(own.offsets)
        ):
            raise FormulaError(f"A sub-model keeps the fit's response, {own.response}, and its offsets.")
        known = {variable for term in self.terms for variable in term}
        strangers = [term for term in formula.terms if frozenset(term) not in self._numbers]
        for term in (*strangers, *((variable,) for variable in formula.removed if variable not in known)):
            if not term[0].startswith("offset("):
                raise FormulaError(
                    f"{term_label(term)!r} is not a term of the fit.{nearest(term_label(term), self.labels)}"
                )
        numbers = [self._numbers[frozenset(term)] for term in formula.terms]
        return numbers, formula.intercept and (own.intercept or "." not in _bare_tokens(text))

    def droppable(self, inside: Collection[int]) -> list[int]:
        """Terms that no other present term contains."""
        needed = set().union(*(self.margins[number] for number in inside))
        return [number for number in inside if number not in needed]

    def _selected(self, slots: Collection[int]) -> Coding:
        coding = self.record.coding
        return replace(coding, selected=np.isin(replace(coding, selected=None).slots, [0, *slots]))

    def columns_of(self, chosen: Sequence[int]) -> Coding:
        """These terms' columns as the fit has them, also where a formula of theirs alone would code them otherwise."""
        slots, own = [slot for number in chosen for slot in self.slots[number].tolist()], self.coding_of(chosen)
        return own if len(own.slots) == len(slots) + own.intercept else self._selected(slots)

    def coding_of(self, chosen: Sequence[int]) -> Coding:
        """The model of these terms, with the fit's intercept and clusters."""
        if self.by_column:
            return self._selected([int(self.slots[number][0]) for number in chosen])
        return self._recoded(chosen, self.record.coding.intercept, self.record.design.spec.clusters)

    def _recoded(self, chosen: Sequence[int], intercept: bool, clusters: tuple[str, ...]) -> Coding:
        old = self.record.design
        terms = tuple(sorted((self.terms[number] for number in chosen), key=len))
        formula = replace(old.spec.formula, terms=terms, intercept=intercept)
        contrasts = tuple(pair for pair in old.spec.contrasts if pair[0] in formula.variables)
        spec = replace(
            old.spec,
            formula=formula,
            text=_written(formula, old.spec.text or ""),
            clusters=clusters,
            contrasts=contrasts,
        )
        transforms = state_nodes(spec, old.columns)
        design = replace(
            old,
            spec=spec,
            columns={name: old.columns[name] for name in spec.uses()},
            levels={text: old.levels[text] for text in factor_expressions(spec, old.columns)},
            transforms={
                text: state for text, state in old.transforms.items() if text in transforms or text in clusters
            },
        )
        return Coding(design, {text: self.record.coding.present[text] for text in design.levels})


def _written(formula: Formula, whole: str) -> str:
    """A binomial response stays as it was written, though the formula holds only its successes."""
    left = whole.partition("~")[0].strip()
    return left + str(formula).removeprefix(formula.response) if left.startswith("cbind(") else str(formula)


class FitTerms(ModelTerms):
    """Those of a linear fit, whose sub-models need only its moments."""

    def __init__(self, record: Record) -> None:
        self.moments = moments_of(record, "used for selection")
        super().__init__(record)

    def fit(self, chosen: Sequence[int], intercept: bool, trace: Trace = ()) -> Record:
        if not (chosen or intercept or self.record.design.spec.formula.offsets):
            raise FormulaError("The model has no columns: give it a term or an intercept.")
        if self.by_column:
            return self.fit_columns([int(self.slots[number][0]) for number in chosen], intercept, trace)
        coding = self._recoded(chosen, intercept, ())
        moments = moved_to(self.moments, self.record.design, coding.design)
        return self._solve(Part(coding, moments, self.record.sample), trace)

    def fit_columns(self, slots: Collection[int], intercept: bool, trace: Trace = ()) -> Record:
        """The fit of some single columns. Where those are whole terms without factors, it has their formula."""
        coding, wanted = self.record.coding, set(slots)
        if not self.by_column:
            whole = [number for number, own in enumerate(self.slots) if len(own) and set(own.tolist()) <= wanted]
            plain = all(len(self.terms[n]) == 1 and (intercept or not coding.terms[n].placed.factors) for n in whole)
            if plain and sum(len(self.slots[number]) for number in whole) == len(wanted):
                return self.fit(whole, intercept, trace)
        if intercept != coding.intercept:
            raise OptionError("A sub-model of single columns keeps the fit's intercept, or its lack of one.")
        return self._solve(Part(self._selected(wanted), self.moments, self.record.sample), trace)

    def _solve(self, part: Part, trace: Trace) -> Record:
        fitted = part.fitted(part.factor(self.record.ridge))
        errors = fitted.errors("classical" if self.record.vcov == "classical" else None, None)
        return fitted.record(errors, 0, (NO_SANDWICH,) if self.record.distrusts_classical else (), trace)


def _bare_tokens(text: str) -> list[str]:
    return text.rpartition("~")[2].replace("+", " ").replace("-", " ").split()


def check_unpenalised(record: Record, action: str) -> None:
    if record.ridge:
        raise OptionError(
            f"{action} compares least-squares fits, so it does not go with a ridge. See ooreg.elastic_net."
        )
