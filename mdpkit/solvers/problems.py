"""The three fixed-point problems that every infinite-horizon criterion comes down to."""

from __future__ import annotations

from contextlib import suppress
from functools import cached_property
from typing import Any

import numpy as np

from mdpkit.arrays import ROUNDOFF, Floats, Ints
from mdpkit.chains.derive import cheapest
from mdpkit.chains.linear import LinearSolver
from mdpkit.chains.structure import EndComponents, Graph
from mdpkit.kernels import bellman, threads
from mdpkit.model.rows import Rows
from mdpkit.solvers import proofs
from mdpkit.solvers.run import Answer, Exhausted, Run, Tolerance

# Undiscounted policies are evaluated as if they ended with this chance a step, at the values so far.
# That keeps the system regular even for a multichain policy, and does not move the fixed point.
FIRST_LEAK = 1e-10


class Multichain(Exception):
    """The gain may differ between states, so the model must be taken apart."""

    def __init__(self, components: EndComponents) -> None:
        self.components = components


class Problem:
    """Minimise `costs` over `rows`. `cost_error` bounds the error of costs that were derived."""

    anchor: Any = 0  # the state that values are kept relative to: an index, one for each state, or None

    def __init__(self, rows: Rows, costs: Floats, discount: float, run: Run, cost_error: Floats | None) -> None:
        self.rows, self.costs, self.discount, self.run, self.cost_error = (
            rows,
            costs,
            discount,
            run,
            cost_error,
        )
        self.blocks = threads.split(rows.first, rows.indptr)
        self.leak = 1 - discount or FIRST_LEAK
        self.amplification = 1.0  # from the spread of the residuals to the gap between the bounds

    @cached_property
    def graph(self) -> Graph:
        return Graph(self.rows)

    @cached_property
    def linear(self) -> LinearSolver:
        return LinearSolver(self.rows, self.run.pause, ends=self.anchor is None)

    def residuals(self, costs: Floats, coarse: Floats, fine: Floats) -> tuple[Floats, Floats]:
        """Each pair's cost-to-go less its state's value, and a bound on the error of that."""
        rows, result, error = self.rows, np.empty(len(costs)), np.empty(len(costs))
        arguments = (*rows.arrays, costs, self.discount, rows.roundings, coarse, fine, result, error)
        threads.run(bellman.residuals, self.blocks, *arguments)
        return result, error

    def own_residuals(self, coarse: Floats, fine: Floats) -> tuple[Floats, Floats]:
        """`residuals` under this problem's costs, whose own error counts too."""
        result, error = self.residuals(self.costs, coarse, fine)
        if self.cost_error is not None:
            error += self.cost_error
        return result, error

    def first_guess(self, start: Floats | None) -> tuple[Floats, Ints]:
        return np.zeros(self.rows.n_states) if start is None else start.copy(), self.rows.first[:-1].copy()

    def confirm(self) -> None:
        """Called before any work that ends only if the problem has a solution."""

    def target(self, tolerance: Tolerance, image: Floats, low: float, high: float) -> float:
        """The spread of residuals that should meet the tolerance, given the range of the last sweep's."""
        raise NotImplementedError

    def quick_answer(self, image: Floats, low: float, high: float, policy: Ints) -> Answer | None:
        """The bounds that follow from one sweep, whose residuals surely lie in [low, high]."""
        return None

    def prove(self, values: Floats, residual: Floats, error: Floats, policy: Ints) -> Answer:
        """The bounds that follow from accurate residuals."""
        raise NotImplementedError


class Discounting(Problem):
    """The discounted sum."""

    def __init__(self, rows: Rows, costs: Floats, discount: float, run: Run, cost_error: Floats | None) -> None:
        super().__init__(rows, costs, discount, run, cost_error)
        self.amplification = max(discount / (1 - discount), 1.0)

    def target(self, tolerance: Tolerance, image: Floats, low: float, high: float) -> float:
        least, most = bellman.extent(image)
        ahead = self.discount / (1 - self.discount)
        size = max(least + ahead * low, -most - ahead * high, 0.0)
        return 0.9 * (tolerance.atol + tolerance.rtol * size) / self.amplification

    def quick_answer(self, image: Floats, low: float, high: float, policy: Ints) -> Answer:
        ahead = self.discount / (1 - self.discount)
        return proofs.shifted(image, ahead * low, ahead * high, policy)

    def prove(self, values: Floats, residual: Floats, error: Floats, policy: Ints) -> Answer:
        low, high = (residual - error).min(), (residual[policy] + error[policy]).max()
        answer = proofs.shifted(values, low / (1 - self.discount), high / (1 - self.discount), policy)
        if high - low < 16 * error[policy].max():  # rounding in the largest values is all that is left
            margin = proofs.margin(self, values, residual, error, policy)
            answer = proofs.narrowed(answer, proofs.around(values, margin, policy))
        return answer


class Gain(Problem):
    """The average per step, where it is the same in every state of a component.

    Without `label` the whole model is taken as one component until that proves doubtful. With it, the
    components are closed and their states consecutive.
    """

    def __init__(
        self, rows: Rows, costs: Floats, run: Run, cost_error: Floats | None, label: Ints | None = None
    ) -> None:
        super().__init__(rows, costs, 1.0, run, cost_error)
        self._confirmed = label is not None
        self.label = np.zeros(rows.n_states, np.int64) if label is None else label
        self.starts = np.searchsorted(self.label, np.arange(self.label[-1] + 1))
        if len(self.starts) > 1:
            self.anchor = self.starts[self.label]

    def confirm(self) -> None:
        if not self._confirmed and (components := self.graph.end_components()).size > 1:
            raise Multichain(components)
        self._confirmed = True

    def target(self, tolerance: Tolerance, image: Floats, low: float, high: float) -> float:
        return 0.9 * (tolerance.atol + tolerance.rtol * max(low, -high, 0.0))

    def quick_answer(self, image: Floats, low: float, high: float, policy: Ints) -> Answer | None:
        return proofs.shifted(np.zeros(len(image)), low, high, policy) if len(self.starts) == 1 else None

    def prove(self, values: Floats, residual: Floats, error: Floats, policy: Ints) -> Answer:
        low = np.minimum.reduceat(residual - error, self.rows.first[self.starts])[self.label]
        high = np.maximum.reduceat(residual[policy] + error[policy], self.starts)[self.label]
        if self.cost_error is None:  # far from the answer, the costs themselves bound it better
            low, high = np.maximum(low, self.costs.min()), np.minimum(high, self.costs[policy].max())
        return Answer(low / 2 + high / 2, low, high, policy)


class Stopping(Problem):
    """The sum until the last state, which is free and absorbing. Every cycle that avoids it costs something."""

    anchor = None

    def __init__(self, rows: Rows, costs: Floats, run: Run, cost_error: Floats | None) -> None:
        super().__init__(rows, costs, 1.0, run, cost_error)
        self.end = np.arange(rows.n_states) == rows.n_states - 1
        sizes = np.abs(costs)
        self._smallest = float(sizes.min(where=sizes > 0, initial=sizes.max()))

    def target(self, tolerance: Tolerance, image: Floats, low: float, high: float) -> float:
        return 0.05 * tolerance.rtol * self._smallest + 1e-3 * tolerance.atol  # a guess: the proof decides

    def first_guess(self, start: Floats | None) -> tuple[Floats, Ints]:
        """Where moves are free, the cheapest first step says nothing: start from a policy that hurries to the end."""
        if self.run.method not in ("vi", "lp") and (self.run.method == "pi" or self._has_free_moves()):
            depth = self.graph.routes(self.end).depth.astype(float)
            policy = self.proper(cheapest(self.rows, self.rows.matrix() @ depth)[1])
            if start is not None:
                return start.copy(), policy
            with suppress(Exhausted):
                self.linear.prepare(policy, 0.0)
                values = self.linear.solve(self.costs[policy])
                if np.abs(values).max() <= 1e12 * np.abs(self.costs).max():
                    return values, policy
        return super().first_guess(start)

    def proper(self, policy: Ints) -> Ints:
        """`policy`, changed where it would never end."""
        ending = self.graph.routes(self.end, self.graph.only(policy)).reached
        return policy if ending.all() else self.graph.routes(ending).steer(policy)

    def prove(self, values: Floats, residual: Floats, error: Floats, policy: Ints) -> Answer:
        policy = self.proper(policy)
        answer = proofs.around(values, proofs.margin(self, values, residual, error, policy), policy)
        size = float(np.abs(values).max())
        if not (answer.upper - answer.lower).max() <= 1e-10 * size and size > 1e-250:
            answer = proofs.narrowed(answer, self._prove_level(proofs.snapped(values, size), policy))
        slack = 0.0 if self.cost_error is None else self.cost_error * (1 + 4 * ROUNDOFF)
        lower = np.maximum(answer.lower, 0.0 if (self.costs >= slack).all() else -np.inf)
        upper = np.minimum(answer.upper, 0.0 if (self.costs <= -slack).all() else np.inf)
        return Answer(np.clip(values, lower, upper), lower, upper, policy)

    def _has_free_moves(self) -> bool:
        return bool(((self.costs <= 0) & (self.rows.columns[self.rows.indptr[:-1]] < self.rows.n_states - 1)).any())

    def _prove_level(self, values: Floats, policy: Ints) -> Answer:
        """Among equally good free moves, a policy can dawdle for so long that any rounding adds up to too much.

        Where the values are exactly equal there is none.
        """
        residual, error = self.own_residuals(values, np.zeros(len(values)))
        return proofs.around(values, proofs.margin(self, values, residual, error, policy, level=True), policy)
