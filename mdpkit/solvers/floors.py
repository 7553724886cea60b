"""Remember how far behind each action is, so that a sweep reads only those that may have caught up."""

from collections.abc import Callable
from typing import Any

import numpy as np

from mdpkit.arrays import Floats, Ints
from mdpkit.kernels import bellman
from mdpkit.solvers.problems import Problem

NO_FLOORS = np.zeros(0)
LARGE = 200_000  # nonzeros; a smaller model is in the cache, and as quick to read as to skip
LONG = 4  # entries per row, likewise
SPARSE_ENOUGH = 0.45  # the share of rows below which picking them out beats streaming them all


class Floors:
    """If no value has risen by less than r since a pair was read, its cost-to-go has risen by discount * r."""

    def __init__(self, problem: Problem) -> None:
        rows, self._problem = problem.rows, problem
        self._used = (
            len(rows.probs) > max(LARGE, LONG * rows.n_pairs)
            and rows.n_pairs * SPARSE_ENOUGH > rows.n_states
            and np.ndim(problem.anchor) == 0  # else the costs change between sweeps
        )
        self._floors, self._swept, self._drift = NO_FLOORS, NO_FLOORS, 0.0

    def plan(self, values: Floats, size: float, policy: Ints) -> tuple[Callable[..., Any], tuple[Any, ...]]:
        """The kernel for a sweep of `values`, whose largest is `size`, and its last arguments."""
        rows = self._problem.rows
        if not self._used:
            return bellman.sweep, (NO_FLOORS,)
        before, self._swept = self._swept, values.copy()
        if not len(before):
            self._floors = np.empty(rows.n_pairs)
            return bellman.sweep, (self._floors,)
        fall, rise = bellman.extent(values - before)
        self._drift += self._problem.discount * fall
        self._drift -= 4 * rows.relative_error * (size + abs(self._drift) + max(rise, -fall))
        lag = 0.7 * (rise - fall)
        pairs, states = rows.sample(500)
        if np.mean(self._floors[pairs] <= self._floors[policy[states]] + lag) < SPARSE_ENOUGH:
            return bellman.sweep_lazily, (self._floors, self._drift, lag)
        self._drift = 0.0
        return bellman.sweep, (self._floors,)
