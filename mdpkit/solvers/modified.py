"""Modified policy iteration: after each sweep, cheap steps that follow the policy alone."""

import math
from collections.abc import Callable

import numpy as np

from mdpkit.chains.derive import select
from mdpkit.solvers.iterate import Iterate
from mdpkit.solvers.value_iteration import value_iteration

PATIENCE = 200  # improvements that may pass without a new least spread


def modified_policy_iteration(it: Iterate, too_slow: Callable[[float, float], bool] | None = None) -> None:
    """`too_slow(spent, remaining)` may end the work, given both in nonzeros read."""
    rows, chain, followed = it.problem.rows, None, it.policy
    it.run.finished_by = "mpi"
    if not it.fresh:
        it.sweep()
    spent, least, idle, undone = 0.0, it.spread, 0, 0
    while not it.done:
        if chain is None or not np.array_equal(followed, it.policy):
            chain = None  # frees the old one first
            chain, followed = select(rows, it.policy), it.policy.copy()
        # The more the policy still changes, the less its exact value is worth.
        before, entries, unsettled = it.spread, len(chain.probs), it.changes / rows.n_states
        aim = max(0.5 * it.target, 0.1 * before * min(0.3, unsettled))
        most = int((4 + 2 * len(rows.probs) / entries) * (1 if unsettled > 0.01 else 4))
        it.run.require_iteration()
        it.advance()
        steps, reached = it.relax(chain, it.costs[it.policy], most, aim)
        # If improving keeps undoing the evaluation, news is travelling, and only full sweeps carry it.
        swept = it.relax(rows, it.costs, 2 ** min(undone, 6), it.target)[0] if undone >= 2 else 0
        it.sweep()
        undone = undone + 1 if it.spread > max(before / 2, 10 * reached) or (swept and it.spread > reached) else 0
        spent += (work := (1 + swept) * len(rows.probs) + (steps + 2) * entries)
        least, idle = (it.spread, 0) if it.spread < least else (least, idle + 1)
        remaining = work * _rounds_left(it, min(reached, it.spread) / before)
        if it.done or (too_slow is not None and too_slow(spent, remaining)):
            return
        if idle > PATIENCE:
            return value_iteration(it)  # slower, but sure to converge


def _rounds_left(it: Iterate, rate: float) -> float:
    if it.done or not rate:
        return 0.0
    return math.log(max(it.target, it.noise, 1e-300) / it.spread) / math.log(rate) if rate < 1 else math.inf
