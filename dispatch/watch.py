"""Which of the thousands of limited quantities the optimiser is shown.

The violation is the sum of severity(excess) over all places. At each step, a few places that bind are watched
one by one, and all other broken places of a limit count as so many copies of their mean. That model has the
exact slope. Places join when an exact power flow finds them broken.
"""

from dataclasses import dataclass

import numpy as np

from ..grid.arrays import Bools, Floats, Ints
from ..study.limits import KNEE, Limit, Readings

MARGIN = 1e-5
"""The optimiser aims this far inside each limit, so that its answer lands within."""

NEAR = 0.01
"""A limit with less room than this is watched from the start."""

MOST_PLACES = 6


@dataclass(frozen=True, eq=False)
class Selection:
    """Hinges of one limit: the watched places of each step, then the mean of the others that are broken."""

    limit: Limit
    rows: Ints
    watched: Ints
    """Steps by slots, indexing `rows`; -1 in an empty slot."""
    others: Floats
    """Steps by `rows`: weights that sum to one, by how much each broken place's severity would change."""
    offset: Floats
    """From that weighted mean to the plain one."""

    @property
    def copies(self) -> Floats:
        """How many places each hinge stands for."""
        return np.column_stack([self.watched >= 0, np.count_nonzero(self.others, axis=1)]).astype(float)

    def excess(self, readings: Readings) -> Floats:
        """Steps by hinges. An empty hinge is a constant -1."""
        excess = self.limit.excess(readings.of(self.limit.quantity, self.rows)) + MARGIN
        single = np.where(self.watched >= 0, np.take_along_axis(excess, self.watched, axis=1), -1.0)
        return np.column_stack([single, (excess * self.others).sum(axis=1) + self.offset])


class Watch:
    """The watched places of one limit."""

    def __init__(self, limit: Limit, steps: int) -> None:
        self.limit = limit
        self._places = np.full((steps, 0), -1)
        self._was_broken: Bools | None = None

    def update(self, readings: Readings) -> Selection | None:
        """Take in a new power flow. None while the limit is nowhere near."""
        limit = self.limit
        if not self._places.size and not readings.excess(limit, NEAR).any():
            return None
        excess = limit.excess(readings.of(limit.quantity)) + MARGIN
        broken = excess > 0
        self._admit(excess, broken)
        self._was_broken = broken
        others = broken & ~self._mask(excess.shape)
        rows = np.union1d(self._places[self._places >= 0], np.flatnonzero(others.any(axis=0)))
        watched = np.where(self._places >= 0, np.searchsorted(rows, self._places), -1)
        others, excess = others[:, rows], excess[:, rows]
        weights = others * (KNEE + excess)
        weights /= np.maximum(weights.sum(axis=1, keepdims=True), KNEE)
        plain = others / np.maximum(others.sum(axis=1, keepdims=True), 1)
        offset = np.where(others.any(axis=1), ((plain - weights) * excess).sum(axis=1), -1.0)
        return Selection(limit, rows, watched, weights, offset)

    def _mask(self, shape: tuple[int, ...]) -> Bools:
        mask = np.zeros(shape, bool)
        steps, slots = np.nonzero(self._places >= 0)
        mask[steps, self._places[steps, slots]] = True
        return mask

    def _admit(self, excess: Floats, broken: Bools) -> None:
        """At each step, start watching the worst place that is not watched yet."""
        if not self._places.size:
            self._places = excess.argmax(axis=1)[:, None]
            return
        # A place that has just crossed its limit is a kink the model missed; one broken all along is not.
        fresh = broken & ~self._was_broken if self._was_broken is not None else broken
        score = np.where(broken & ~self._mask(excess.shape), excess + fresh, -np.inf)
        steps = np.flatnonzero(score.max(axis=1) > 0)
        if not len(steps):
            return
        if self._places.shape[1] < MOST_PLACES and (self._places[steps] >= 0).all(axis=1).any():
            self._places = np.column_stack([self._places, np.full(len(excess), -1)])
        distance = np.abs(np.take_along_axis(excess, self._places, axis=1))
        slots = np.where(self._places >= 0, distance, np.inf).argmax(axis=1)
        self._places[steps, slots[steps]] = score[steps].argmax(axis=1)
