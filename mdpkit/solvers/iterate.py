"""The state that every method advances, and the one rule that says when it is done."""

import math
from typing import NoReturn

import numpy as np

from mdpkit.arrays import Floats, Ints
from mdpkit.errors import ModelError
from mdpkit.kernels import bellman, threads
from mdpkit.model.rows import Rows
from mdpkit.solvers.floors import Floors
from mdpkit.solvers.problems import Gain, Problem
from mdpkit.solvers.run import Exhausted, Tolerance

SLICE = 30_000_000  # nonzeros in one call of a kernel, so that Ctrl-C and time limits are noticed


class Iterate:
    """Values for `problem` under `costs`, and what the last sweep found out about them.

    `aim` is a tolerance on the values, or else directly the spread of residuals to reach.
    """

    def __init__(self, problem: Problem, costs: Floats, values: Floats, policy: Ints, aim: Tolerance | float):
        self.problem, self.run, self.costs = problem, problem.run, costs
        self.values, self.image, self.policy = values, np.empty(len(values)), policy
        self.low, self.high, self.spread, self.changes = -math.inf, math.inf, math.inf, 0
        self.target = self.noise = 0.0
        self.fresh = False  # whether the last sweep was of the present values
        # Staying put a little makes a periodic chain converge, and leaves the fixed point where it is.
        self.step = 0.9 if problem.discount > 0.999 and problem.anchor is not None else 1.0
        self._aim, self._floors = aim, Floors(problem)
        self._gains: Floats | float = 0.0

    @property
    def done(self) -> bool:
        return self.spread <= max(self.target, self.noise)

    def sweep(self, counts: bool = True) -> None:
        """Apply the Bellman operator, and improve the policy."""
        problem, rows = self.problem, self.problem.rows
        if counts:
            self.run.require_iteration()
        least, most = bellman.extent(self.values)
        tie = rows.relative_error * (size := max(most, -least))
        if size == 0 and isinstance(self._aim, Tolerance):  # no need to read the rows to multiply by 0
            bellman.cheapest(rows.first, self.costs, self.image, self.policy)
            (self.low, self.high), self.changes = bellman.extent(self.image), rows.n_states
        else:
            state = (self.costs, problem.discount, tie, self.values, self.image, self.policy)
            kernel, extra = self._floors.plan(self.values, size, self.policy)
            lows, highs, changes = zip(*threads.run(kernel, problem.blocks, *rows.arrays, *state, *extra), strict=True)
            self.low, self.high, self.changes = min(lows), max(highs), sum(changes)
        self.fresh = True
        scale = 2 * max(self.high, -self.low) + 4 * size
        self.noise = rows.relative_error * scale + (bellman.UNDERFLOW if scale else 0.0)
        if not self.noise < 1e290:
            self._overflow()
        self._measure()
        self.run.count(counts, self.spread * problem.amplification)

    def _overflow(self) -> NoReturn:
        if np.abs(self.problem.costs).max() > 1e200:
            raise ModelError("the values overflow float64: scale the costs down, or use inf for 'unavailable'")
        self.values[:], self.fresh, self.run.trouble = 0.0, False, "the iteration diverged"
        raise Exhausted

    def _measure(self) -> None:
        problem, low, high = self.problem, self.low, self.high
        if isinstance(problem, Gain) and len(problem.starts) > 1:
            # Taking each component's gain off its costs lets one spread speak for all of them.
            change = self.image - self.values
            lows, highs = (extreme.reduceat(change, problem.starts) for extreme in (np.minimum, np.maximum))
            middle = (lows / 2 + highs / 2)[problem.label]
            self.costs = self.costs - middle[problem.graph.owners]
            self.image -= middle
            self._gains = self._gains + middle
            self.high = float((highs - lows).max()) / 2
            self.low, low, high = -self.high, float(np.abs(self._gains).min()) - self.high, math.inf
        self.spread = self.high - self.low
        aim = self._aim
        self.target = problem.target(aim, self.image, low, high) if isinstance(aim, Tolerance) else aim

    def move(self, change: Floats | float) -> None:
        self.values += change
        if self.problem.anchor is not None:
            self.values -= self.values[self.problem.anchor]
        else:
            self.values[-1] = 0.0  # the proof counts on this
        self.fresh = False

    def advance(self) -> None:
        """Take the step of value iteration that the last sweep computed."""
        self.move(self.step * (self.image - self.values))

    def relax(self, rows: Rows, costs: Floats, count: int, target: float) -> tuple[int, float]:
        """Up to `count` bare steps of value iteration on `rows`. Returns how many, and the last spread."""
        blocks, centring = threads.split(rows.first, rows.indptr), float(self.problem.anchor is not None)
        model = (*rows.arrays, costs, self.problem.discount, self.step)
        count, target = min(count, 1 + SLICE // len(rows.probs)), max(target, self.noise)
        self.fresh = False
        if len(blocks) == 1:
            return bellman.relax_repeatedly(*model, centring, self.values, self.image, count, target)
        done, spread = 0, math.inf
        while done < count and spread > target:
            found = threads.run(bellman.relax, blocks, *model, centring * self.values[0], self.values, self.image)
            self.values, self.image, done = self.image, self.values, done + 1
            spread = max(high for _, high in found) - min(low for low, _ in found)
        return done, spread
