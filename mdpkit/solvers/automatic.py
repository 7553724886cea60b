"""The choice of method, made from what the first iterations measure."""

import numpy as np

from mdpkit.kernels import bellman
from mdpkit.solvers.iterate import Iterate
from mdpkit.solvers.modified import modified_policy_iteration
from mdpkit.solvers.policy_iteration import policy_iteration
from mdpkit.solvers.problems import Gain

TINY_MODEL = 50  # states; below this, factorising is as cheap as a call from Python
POLICIES = 8  # factorisations that policy iteration typically needs
OVERHEAD = 25  # a factorisation and its solves cost at least this many steps of a policy
KRYLOV = 600  # and an iterative solve about this many


def automatic(it: Iterate) -> None:
    """Iterate while that promises to be cheaper than factorising, and go back to it if factorising fails."""
    problem = it.problem
    if problem.rows.n_states > TINY_MODEL and it.run.finished_by != "pi":
        modified_policy_iteration(it, _Forecast(it).too_slow)
        if it.done:
            return
    problem.confirm()
    policy_iteration(it)
    if not it.done:
        modified_policy_iteration(it)


class _Forecast:
    def __init__(self, it: Iterate) -> None:
        rows = it.problem.rows
        self.it, self.entries = it, len(rows.probs) * rows.n_states / rows.n_pairs
        self.rival = POLICIES * (OVERHEAD * self.entries + len(rows.probs))  # what policy iteration would cost
        self.measured = False

    def too_slow(self, spent: float, remaining: float) -> bool:
        it = self.it
        if remaining < self.rival and spent < 2 * self.rival:
            return False
        if not self.measured:
            self.measured = True
            it.problem.confirm()
            if _sweep_outward(it):
                return it.done
            work = it.problem.linear.prepare(it.policy, it.problem.leak)
            self.rival += POLICIES * min(work, KRYLOV * self.entries)
        return (spent > self.rival / 8 and remaining > self.rival) or spent > 2 * self.rival


def _sweep_outward(it: Iterate) -> bool:
    """Where all roads lead to absorbing states, Gauss-Seidel from those carries the values out in few passes.

    It starts from values that are too high, so that a state's best action is toward those already done.
    """
    problem, graph = it.problem, it.problem.graph
    if isinstance(problem, Gain) or not graph.loops.any():
        return False
    least = it.costs[graph.loops].min() if problem.discount < 1 else 0.0
    ends = graph.having(graph.loops & (it.costs == least))
    routes = graph.routes(ends)
    if it.costs.min() < least or not routes.reached.all():
        return False
    depth = int(routes.depth.max())
    longest = 1 / (1 - problem.discount) if problem.discount < 1 else 10.0 * (depth + 1)
    it.values[:] = np.where(ends, 0.0, (it.costs.max() - least) * longest)
    costs, order, it.fresh = it.costs - least, routes.order[ends.sum() :], False
    for _ in range(2 * min(depth, int(np.bincount(routes.depth).max())) + 4):
        it.run.require_iteration()
        change = bellman.gauss_seidel(*problem.rows.arrays, costs, problem.discount, it.values, order)
        it.run.count(1, change * problem.amplification)
        if change <= max(it.target, it.noise) / 2:
            break
    it.sweep(counts=False)
    return it.done
