"""Passes that find the most that a direction moves any row's predictor."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ooreg.blocks.block import Block
from ooreg.families.family import Family
from ooreg.passes.predictor import Predictor


@dataclass
class Extremes:
    helps: float = 0.0
    harms: float = 0.0

    def merge(self, other: Extremes) -> Extremes:
        return Extremes(max(self.helps, other.helps), max(self.harms, other.harms))


@dataclass(frozen=True)
class RecessionPass:
    """How far a direction moves any row's predictor toward an extreme response, and how far any other way.

    If it only helps, the likelihood rises along it for ever: the data is separated.
    """

    family: Family
    direction: Predictor
    state_bytes: int = 16

    def start(self) -> Extremes:
        return Extremes()

    def update(self, state: Extremes, block: Block) -> None:
        y, _ = self.family.observed(block.y, None, block.trials)
        move = self.direction.times(block)
        gain = np.where(y <= 0, -move, np.where((y == 1) & self.family.rises_to_one, move, -np.abs(move)))
        state.helps, state.harms = max(state.helps, float(gain.max())), max(state.harms, float(-gain.min()))


@dataclass(frozen=True)
class SpanPass:
    """The greatest predictor, as `helps`, and minus the least, as `harms`."""

    predictor: Predictor
    state_bytes: int = 16

    def start(self) -> Extremes:
        return Extremes(-np.inf, -np.inf)

    def update(self, state: Extremes, block: Block) -> None:
        eta = self.predictor(block)
        state.helps, state.harms = max(state.helps, float(eta.max())), max(state.harms, float(-eta.min()))


@dataclass(frozen=True)
class RisePass:
    """The most that a direction raises any row's predictor, as `helps`."""

    direction: Predictor
    state_bytes: int = 16

    def start(self) -> Extremes:
        return Extremes()

    def update(self, state: Extremes, block: Block) -> None:
        state.helps = max(state.helps, float(self.direction.times(block).max()))
