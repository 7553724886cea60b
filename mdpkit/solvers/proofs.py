"""From residuals to bounds, rounding included. docs/bounds.md gives the arguments."""

from __future__ import annotations

import math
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
GRID = 2.0**-42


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
    value = np.where(other.upper - other.lower < one.upper - one.lower, other.value, one.value)
    return Answer(np.clip(value, lower, upper), lower, upper, one.policy)


def margin(
    problem: Problem, values: Floats, residual: Floats, error: Floats, policy: Ints, level: bool = False
) -> Floats | float:
    """A vector w such that the optimum, and the policy's value, lie within `values +- w`; or infinity.

    It is enough that w falls by each pair's `need` in one step of that pair. Then no action can improve
    on `values - w`, and the policy cannot worsen `values + w`. How w is found does not matter: it is checked.
    With `level`, w is kept exactly constant where the values are.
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
            if not w.max() < 1e250:
                break
            if level:
                digits, exponents = np.frexp(w)
                w = np.ldexp(snapped(digits, 1.0), exponents)
            spare, worst = cheapest(problem.rows, -(missing := shortfall(w)))
            if (missing <= 0).all():
                return w
            rough = 4 * (GRID if level else problem.rows.relative_error) * w
            rough = rough if problem.linear.exact else np.full(len(w), 1e-3 * slack.max())
            slack = slack + 4 * np.maximum(missing[choice], 0.0)
            if level:  # where w is exactly level it needs no slack, and could not afford any
                rough = np.where(problem.residuals(np.zeros(len(need)), w, zeros)[1][choice] > 0, rough, 0.0)
            slack, choice = np.maximum(slack, rough), np.where(spare < 0, worst, choice)
    return np.inf


def snapped(values: Floats, size: float) -> Floats:
    """Rounded so that values which differ by rounding errors alone become equal."""
    step = GRID * 2.0 ** math.frexp(size)[1]
    return np.asarray(np.round(values / step) * step)
