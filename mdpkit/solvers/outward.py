"""Gauss-Seidel outward from the absorbing states, for models where all roads lead there."""

from typing import Any

import numpy as np

from mdpkit.arrays import Ints, Mask, offsets
from mdpkit.chains.derive import in_order
from mdpkit.kernels import bellman
from mdpkit.solvers.iterate import Iterate
from mdpkit.solvers.problems import Gain

WINDOW = 48  # levels of the search that are iterated together
FOLLOW = 4  # passes that follow the policy, for each that improves it
NARROW = 8  # with fewer states in a level, factorising is cheaper
SHALLOW = 8  # with fewer levels, there is no direction to exploit


def sweep_outward(it: Iterate) -> bool:
    """Returns whether the model is of this kind. If it is not solved afterwards, it has a good start.

    The values start too high, so that a state's best action is toward those already done.
    """
    problem, ends = it.problem, _cheapest_ends(it)
    if ends is None or not (routes := problem.graph.routes(ends)).reached.all():
        return False
    levels, order = offsets(np.bincount(routes.depth)), routes.order
    if not SHALLOW <= len(levels) - 1 <= len(order) / NARROW:
        return False
    rows, pairs = in_order(problem.rows, order)
    costs, policy = it.costs[pairs] - it.costs.min(), rows.first[:-1].copy()
    longest = 1 / problem.leak if problem.discount < 1 else 10.0 * len(levels)
    values, spread = np.where(ends[order], 0.0, costs.max() * longest), np.inf
    while True:
        it.run.require_iteration()
        _pass_outward(it, (*rows.arrays, costs, problem.discount, values), policy, levels)
        it.values[order], it.policy[order], it.fresh = values, pairs[policy], False
        it.sweep()
        if it.done or not it.spread < min(spread / 30, 1e-3 * costs.max()):
            return True
        spread = it.spread


def _pass_outward(it: Iterate, model: tuple[Any, ...], policy: Ints, levels: Ints) -> None:
    """The window moves on as its nearest levels settle, and in any case at a fixed pace."""
    depth, states, settled = len(levels) - 1, np.arange(len(policy)), max(it.target / 30, it.noise / 4)
    near, rounds = 1, 0
    while near < depth:
        window = states[levels[near] : levels[min(near + WINDOW, depth)]]
        calm = bellman.gauss_seidel(*model, window, policy, True, settled)
        for _ in range(FOLLOW if calm < len(window) else 0):
            it.run.pause()
            bellman.gauss_seidel(*model, window, policy, False, settled)
        rounds += 1
        near = max(int(np.searchsorted(levels, levels[near] + calm, "right")) - 1, 3 * rounds - WINDOW)


def _cheapest_ends(it: Iterate) -> Mask | None:
    """The states that can stay where they are for as little as anything costs."""
    if isinstance(it.problem, Gain):
        return None
    rows, least = it.problem.rows, it.costs.min()
    pairs = np.flatnonzero(it.costs == least)  # only these: `graph.loops` would look at every pair
    pairs = pairs[rows.indptr[pairs + 1] - rows.indptr[pairs] == 1]
    owners = np.searchsorted(rows.first, pairs, "right") - 1
    ends = np.bincount(owners[rows.columns[rows.indptr[pairs]] == owners], minlength=rows.n_states) > 0
    return ends if ends.any() and (least == 0 or it.problem.discount < 1) else None
