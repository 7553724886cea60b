"""Modified policy iteration: after each sweep, cheap steps that follow the policy alone."""

import math
from collections.abc import Callable

from mdpkit.chains.derive import select
from mdpkit.solvers.iterate import Iterate
from mdpkit.solvers.value_iteration import value_iteration

PATIENCE = 200  # improvements that may pass without a new least spread


def modified_policy_iteration(it: Iterate, too_slow: Callable[[float, float], bool] | None = None) -> None:
    """`too_slow(spent, remaining)` may end the work, given both in nonzeros read."""
    rows, chain = it.problem.rows, None
    it.run.finished_by = "mpi"
    it.skip_hopeless_actions()
    it.sweep()
    spent, least, idle = float(len(rows.probs)), it.spread, 0
    while not it.done:
        if chain is None or it.changes:
            chain = None  # frees the old one first
            chain, costs = select(rows, it.policy), it.costs[it.policy]
        elif it.problem.anchor is not None and not isinstance(it.problem.anchor, int):
            costs = it.costs[it.policy]
        before, entries = it.spread, len(chain.probs)
        # The more the policy still changes, the less its exact value is worth.
        unsettled = it.changes / rows.n_states
        aim = max(0.5 * it.target, before * min(0.1, unsettled))
        most = int((4 + 2 * len(rows.probs) / entries) * (1 if unsettled > 0.01 else 4))
        it.run.require_iteration()
        it.advance()
        steps, reached = it.relax(chain, costs, most, aim)
        it.sweep()
        work = len(rows.probs) + (steps + 2) * entries
        spent += work
        least, idle = (it.spread, 0) if it.spread < least else (least, idle + 1)
        if it.done:
            return
        if too_slow is not None and too_slow(spent, work * _rounds_left(it, min(reached, it.spread) / before)):
            return
        if idle > PATIENCE:
            return value_iteration(it)  # slower, but sure to converge


def _rounds_left(it: Iterate, rate: float) -> float:
    if not 0 < rate < 1:
        return math.inf if rate else 0.0
    return math.log(max(it.target, it.noise) / it.spread) / math.log(rate)
