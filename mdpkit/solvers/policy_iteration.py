"""Policy iteration, written as Newton's method so that each solve also repairs the last one's rounding."""

import math
import zlib

import numpy as np

from mdpkit.arrays import Mask
from mdpkit.kernels import bellman
from mdpkit.solvers.iterate import Iterate

CRAWLING = 8  # after this many policies, good news is probably travelling one state at a time
PATIENCE = 6
DEAR = 50  # sweeps that a factorisation costs
FEW = 0.05  # of the states


def policy_iteration(it: Iterate) -> None:
    problem, seen, least, idle = it.problem, set[int](), math.inf, 0
    it.run.finished_by, reuse, misled = "pi", False, False
    if not it.fresh:
        it.sweep()
    exploded, restarted = 1e4 * it.spread, False
    while not it.done and idle < PATIENCE:
        it.run.require_iteration()
        before, earlier = it.spread, it.policy.copy()
        work = _evaluate(it, reuse)
        it.sweep()
        if it.done:
            return
        dear = work > DEAR * len(problem.rows.probs)
        if problem.discount == 1 and not reuse and not it.changes and it.spread > 0.01 * before:
            problem.leak = max(1e-3 * problem.leak, 1e-22)  # the chain is slower than the leak
        if it.changes and len(seen) >= CRAWLING and np.ndim(problem.anchor) == 0:
            if it.spread > exploded and not restarted:
                restarted = True
                _head_for_the_best_state(it)
            elif it.spread <= exploded and not dear:
                _spread_the_news(it, it.policy != earlier)
        if it.changes or reuse:
            _look_ahead(it, work)
        # Once the policy has nearly settled, dear factors serve on for as long as they help.
        misled |= reuse and it.spread > before  # old factors can overshoot, and then lead in circles
        reuse = dear and not misled and np.mean(it.policy != earlier) < FEW and it.spread < 0.5 * before
        mark = zlib.crc32(it.policy.data)
        novel = mark not in seen and it.spread > 1000 * it.noise
        idle = 0 if novel or it.spread < 0.9 * least else idle + 1
        least = min(least, it.spread)
        seen.add(mark)


def _evaluate(it: Iterate, reuse: bool) -> float:
    """Move the values to those of the policy. Returns the work of the factorisation."""
    problem, residual = it.problem, it.image - it.values
    work = problem.linear.prepare(None if reuse else it.policy, problem.leak)
    change = problem.linear.solve(residual)
    if problem.anchor is not None and problem.leak < 1e-4:
        # The gain, divided by the leak, swamps the digits of the rest: take it off and solve again.
        base = change[problem.anchor]
        change = problem.linear.solve(residual - problem.leak * base, change - base)
    it.move(change)
    return work


def _look_ahead(it: Iterate, work: float) -> None:
    """Where factorising is dear, some sweeps in between save whole iterations."""
    rows = it.problem.rows
    count = int(min(work / (4 * len(rows.probs)), 100))
    if count >= 2 and len(rows.probs) > 2000 and not it.done:
        it.advance()
        it.relax(rows, it.costs, count, it.target)
        it.sweep(counts=False)


def _spread_the_news(it: Iterate, changed: Mask) -> None:
    """One Gauss-Seidel pass, backward from the states that changed."""
    problem = it.problem
    costs, order = it.costs if problem.anchor is None else it.costs - it.high, problem.graph.routes(changed).order
    bellman.gauss_seidel(*problem.rows.arrays, costs, problem.discount, it.values, order, it.policy.copy(), True, 0.0)
    it.sweep(counts=False)


def _head_for_the_best_state(it: Iterate) -> None:
    """Start again from the policy that hurries there.

    The values have exploded, so the policy has a trap that it almost never leaves. Improvement alone would
    move the trap's rim by only a few states each time.
    """
    best = len(it.values) - 1 if it.problem.anchor is None else it.values.argmin()
    routes = it.problem.graph.routes(np.arange(len(it.values)) == best)
    if routes.reached.all():
        it.move(1e4 * np.ptp(it.costs) * routes.depth - it.values)
        it.sweep(counts=False)
