"""The choice of method, made from what the first iterations measure."""

import numpy as np

from mdpkit.kernels import dense
from mdpkit.solvers.iterate import Iterate
from mdpkit.solvers.modified import modified_policy_iteration
from mdpkit.solvers.outward import sweep_outward
from mdpkit.solvers.policy_iteration import policy_iteration

TINY_MODEL = 50  # states; below this, factorising is as cheap as a call from Python
POLICIES = 8  # factorisations that policy iteration typically needs
OVERHEAD = 25  # a factorisation and its solves cost at least this many steps of a policy
SET_UP = 2_000_000  # nonzeros that could be read while its order and structure are worked out
BAND = 4
KRYLOV = 600  # and an iterative solve about this many


def automatic(it: Iterate) -> None:
    """Iterate while that promises to be cheaper than factorising, and go back to it if factorising fails."""
    problem = it.problem
    if problem.rows.n_states <= TINY_MODEL:
        _start_densely(it)
    elif it.run.finished_by != "pi" and not _banded(it):
        modified_policy_iteration(it, _Forecast(it).too_slow)
        if it.done:
            return
    problem.confirm()
    policy_iteration(it)
    if not it.done:
        modified_policy_iteration(it)


def _start_densely(it: Iterate) -> None:
    problem, run, n = it.problem, it.run, len(it.values)
    if problem.discount < 1 - 1e-12 and len(problem.rows.probs) < 100_000 and not run.iterations:
        model = (*problem.rows.arrays, it.costs, problem.discount)
        run.iterations += dense.improve(*model, it.values, it.policy, np.empty((n, n)), int(min(run.most - 1, 50)))
        it.move(0.0)


def _banded(it: Iterate) -> bool:
    """Whether moves are so short that news travels slowly, and a factorisation costs a few steps."""
    problem, rows = it.problem, it.problem.rows
    pairs, states = rows.sample(64)
    lowest, highest = rows.columns[rows.indptr[pairs]], rows.columns[rows.indptr[pairs + 1] - 1]
    if problem.discount < 0.8 or max((states - lowest).max(), (highest - states).max()) > BAND:
        return False
    it.sweep()  # the sample may have missed long moves, so try it
    return it.done or problem.linear.prepare(it.policy, problem.leak) < OVERHEAD * problem.linear.entries


class _Forecast:
    def __init__(self, it: Iterate) -> None:
        rows = it.problem.rows
        self.it, self.entries = it, len(rows.probs) * rows.n_states / rows.n_pairs
        self.rival = POLICIES * (OVERHEAD * self.entries + len(rows.probs)) + SET_UP  # what policy iteration would cost
        self.searched = self.measured = False

    def too_slow(self, spent: float, remaining: float) -> bool:
        """Each step here costs more than the last, and is taken only if iterating still looks slow."""
        it = self.it
        if remaining < self.rival and spent < 2 * self.rival:
            return False
        if not self.searched:
            self.searched = True
            it.problem.confirm()
            if sweep_outward(it):
                return it.done
        if not self.measured:
            self.measured = True
            work = it.problem.linear.prepare(it.policy, it.problem.leak)
            self.rival += POLICIES * min(work, KRYLOV * self.entries)
        return (spent > self.rival / 32 and remaining > self.rival) or spent > 2 * self.rival
