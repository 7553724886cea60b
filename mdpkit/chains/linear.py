"""Solve `(I - (1 - leak) * P) x = b` for one policy after another, by whichever way measures cheaper."""

from collections.abc import Callable
from typing import Any

import numpy as np

from mdpkit.arrays import Floats, Ints
from mdpkit.chains.derive import select
from mdpkit.chains.factors import Factors, elimination_order, most_entries
from mdpkit.model.rows import Rows

CHEAP = 15  # a factorisation within this many products with P is never worth avoiding
SMALL = 200_000  # nor is one of this many multiplications
KRYLOV_STEPS = 2_000


class LinearSolver:
    """Keeps the elimination order, and the factors themselves, for as long as they serve.

    `pause` is called between slices of work, and may raise to stop it. `ends` says that the right-hand
    sides are 0 in an absorbing state that the chain leads to.
    """

    def __init__(self, rows: Rows, pause: Callable[[], None] = lambda: None, ends: bool = False) -> None:
        self.rows, self.pause, self._ends = rows, pause, ends
        self.entries = len(rows.probs) * rows.n_states // rows.n_pairs  # of a typical policy
        self.exact = True  # whether the last solve was direct
        self._factors = Factors(np.arange(rows.n_states), min(2 * self.entries, most_entries()))
        self._budget = float(CHEAP * self.entries + SMALL)  # what the present order may cost
        self._forecast: float | None = None  # the cost of an order that was made but not tried
        self._hopeless = self._krylov_fails = False
        self._policy, self._leak, self._factored = np.zeros(0, np.int64), 0.0, False

    def prepare(self, policy: Ints | None, leak: float) -> float:
        """Set the system, and return the multiplications that its factorisation took or would take.

        With no policy, the last one stays.
        """
        policy = self._policy if policy is None else policy
        if leak != self._leak or not np.array_equal(policy, self._policy):
            self._policy, self._leak, self._factored = policy.copy(), leak, False
            self._chain: Rows | None = None
            if self._forecast is None and not self._factorise(self._budget):
                self._reorder()
        return self._factors.work if self._forecast is None else self._forecast

    def solve(self, right: Floats, guess: Floats | None = None, transposed: bool = False) -> Floats:
        """The solution, to rounding if `exact` is set afterwards. Otherwise it may be rough.

        With no leak, states that never move get 0, and every other state must lead to one.
        """
        if self._forecast is not None and not self._hopeless and not self._krylov_fails:
            steps = int(min(self._forecast / (40 * self.entries), KRYLOV_STEPS))
            if steps >= 20:
                result, converged = self._krylov(right, guess, transposed, steps)
                if converged:
                    return result
            self._krylov_fails = True
        factors = self.factors()
        if factors is None:
            return self._krylov(right, guess, transposed, KRYLOV_STEPS)[0]
        self.exact = True
        return factors.solve(right, transposed)

    def factors(self) -> Factors | None:
        """The factors of the prepared system, or None if they would not fit."""
        if not self._factored and not self._hopeless:
            self._hopeless = not self._factorise(_most_work())
            self._forecast = np.inf if self._hopeless else None
            self._budget = max(self._budget, 1.5 * self._factors.work)
        return None if self._hopeless else self._factors

    def _factorise(self, budget: float) -> bool:
        self._factored = self._factors.compute(self.rows, self._policy, self._leak, budget, self.pause)
        return self._factored

    def _reorder(self) -> None:
        order, self._forecast = elimination_order(self._policy_rows(), _most_work(), self.pause)
        if order is None:
            self._hopeless = True
        else:
            self._factors.order = order

    def _policy_rows(self) -> Rows:
        if self._chain is None:
            self._chain = select(self.rows, self._policy)
        return self._chain

    def _krylov(self, right: Floats, guess: Floats | None, transposed: bool, steps: int) -> tuple[Floats, bool]:
        from scipy.sparse.linalg import LinearOperator, gcrotmk

        chain, leak, n = self._policy_rows(), self._leak, len(right)
        matrix = chain.matrix().T if transposed else chain.matrix()
        moving = (np.diff(chain.indptr) > 1) | (chain.columns[chain.indptr[:-1]] != np.arange(n))
        weight = np.full(n, 1 - leak) if leak else moving.astype(float)
        # Adding the mean moves the eigenvalue of the constant vector from `leak` to 1 + leak.
        deflate = bool(leak) and not transposed and not self._ends

        def product(x: Floats) -> Any:
            self.pause()
            return x - weight * (matrix @ x) + (x.mean() if deflate else 0.0)

        right = right if leak else right * moving
        start = np.zeros(n) if guess is None else guess - guess.mean() * deflate
        if deflate:
            start += (right - product(start)).mean() / (1 + leak)
        missing = right - product(start)
        size = np.abs(missing).max() or 1.0  # scaled, so that norms neither overflow nor vanish
        operator = LinearOperator((n, n), product, dtype=float)
        step, failed = gcrotmk(operator, missing / size, rtol=1e-7, maxiter=-(-steps // 20), m=20, k=5)
        if not np.abs(missing - size * product(step)).max() <= n * size:  # a breakdown
            step, failed = np.zeros(n), True
        result = start + size * step
        self.exact = False
        return result + (result.mean() / leak if deflate else 0.0), not failed


def _most_work() -> float:
    """The work of a dense block that fills the memory allowed, and at most a few minutes' worth."""
    return float(min(most_entries() ** 1.5 / 3, 3e11))
