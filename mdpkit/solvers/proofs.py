"""From residuals to bounds, rounding included. docs/bounds.md gives the arguments."""

from __future__ import annotations

from contextlib import suppress
from typing import TYPE_CHECKING

import numpy as np

from mdpkit.arrays import ROUNDOFF, Floats, Ints
from mdpkit.chains.derive import cheapest
from mdpkit.kernels.bellman import extent
from mdpkit.solvers.run import Answer, Exhausted

if TYPE_CHECKING:
    from mdpkit.solvers.problems import Problem

ATTEMPTS = 40


def shifted(values: Floats, low: float, high: float, policy: Ints) -> Answer:
    """The bounds `values + [low, high]`, rounded outward."""
    least, most = extent(values)
    pad = 8 * ROUNDOFF * (max(most, -least) + max(high, -low))
    return Answer(values + (low / 2 + high / 2), values + (low - pad), values + (high + pad), policy)


def around(values: Floats, margin: Floats | float, policy: Ints) -> Answer:
    """The bounds `values +- margin`, rounded outward."""
    width = margin + 4 * ROUNDOFF * (np.abs(values) + margin)
    return Answer(values, values - width, values + width, policy)


def narrowed(one: Answer, other: Answer) -> Answer:
    """What two proofs about the same policy show together."""
    lower, upper = np.maximum(one.lower, other.lower), np.minimum(one.upper, other.upper)
    return Answer(np.clip(other.value, lower, upper), lower, upper, one.policy)


def margin(problem: Problem, values: Floats, residual: Floats, error: Floats, policy: Ints) -> Floats | float:
    """A vector w such that the optimum, and the policy's value, lie within `values +- w`; or infinity.

    It is enough that w falls by each pair's `need` in one step of that pair. Then no action can improve
    on `values - w`, and the policy cannot worsen `values + w`. How w is found does not matter: it is checked.
    """
    need = error - residual
    need[policy] = error[policy] + np.abs(residual[policy])
    zeros = np.zeros(len(values))

    def shortfall(w: Floats) -> Floats:
        missing, doubt = problem.residuals(need, w, zeros)
        return missing + doubt

    # Where every step costs something, the values themselves fall fast enough.
    paid = np.abs(problem.costs[policy])
    share = 2 * float((need[policy] / paid).max(where=need[policy] > 0, initial=0.0))
    if share < 1e-9 and shortfall(guess := share * np.abs(values)).max() <= 0:
        return guess
    with suppress(Exhausted):
        choice, slack = policy, 0.25 * need[policy]
        for _ in range(ATTEMPTS):
            problem.linear.prepare(choice, 1 - problem.discount)
            w = np.maximum(problem.linear.solve(need[choice] + slack), 0.0)
            spare, worst = cheapest(problem.rows, -(missing := shortfall(w)))
            if not np.isfinite(w).all():
                break
            if (missing <= 0).all():
                return w
            rough = problem.rows.relative_error * w if problem.linear.exact else 1e-6 * slack.max()
            slack = np.maximum(slack + 4 * np.maximum(missing[choice], 0.0), 4 * rough)
            choice = np.where(spare < 0, worst, choice)
    return np.inf
