"""Backward induction, run on a lower and an upper bound so that the rounding of each step is accounted for."""

from collections.abc import Callable
from contextlib import suppress

import numpy as np

from mdpkit.arrays import Floats, Ints
from mdpkit.chains.derive import select
from mdpkit.checks import require_memory
from mdpkit.errors import ModelError
from mdpkit.kernels import bellman, threads
from mdpkit.solvers.collapse import Task
from mdpkit.solvers.floors import NO_FLOORS
from mdpkit.solvers.run import Answer, Exhausted


def solve_finite_horizon(
    task: Task, horizon: int, discount: float, terminal: Floats, plan: Callable[[int], Ints] | None = None
) -> Answer:
    """The best policy; or with `plan`, the value of taking the pairs `plan(time)`."""
    rows, run, n = task.rows, task.run, task.rows.n_states
    require_memory(50 * (horizon + 1) * n, f"a horizon of {horizon:,} steps on {n:,} states")
    largest = float(np.abs(task.costs).max()) * horizon + np.abs(terminal[terminal < np.inf]).max(initial=0.0)
    if not largest < 1e305:
        raise ModelError("the values may overflow float64: scale the costs down, or use inf for 'unavailable'")
    # The tables are filled step by step: touching gigabytes at once would hold up Ctrl-C.
    value, lower, upper = (np.empty((horizon + 1, n)) for _ in range(3))
    value[horizon] = lower[horizon] = upper[horizon] = terminal
    policy, first = np.empty((horizon, n), np.int64), rows.first[:-1]
    share = rows.relative_error + bellman.TIE
    error = share * np.abs(task.costs) + (0.0 if task.cost_error is None else task.cost_error)
    sides = [(-share, task.costs - error, lower), (share, task.costs + error, upper)]
    blocks, run.finished_by = threads.split(rows.first, rows.indptr), "backward induction"
    with suppress(Exhausted):
        for time in reversed(range(horizon)):
            run.require_iteration()
            pairs = None if plan is None else plan(time)
            step = rows if pairs is None else select(rows, pairs)
            for widening, costs, table in sides:  # the upper bound goes last: it is the policy's own
                later = table[time + 1] * (1 + widening * np.sign(table[time + 1])) if discount else np.zeros(n)
                policy[time] = first if pairs is None else step.first[:-1]
                model = (*step.arrays, costs if pairs is None else costs[pairs], discount, 0.0)
                threads.run(bellman.sweep, blocks, *model, later, table[time], policy[time], NO_FLOORS)
            if pairs is not None:
                policy[time] = pairs
            value[time] = lower[time] / 2 + upper[time] / 2
            run.count(1, np.inf if time else 0.0)
    left = slice(horizon - run.iterations)
    value[left], lower[left], upper[left], policy[left] = 0.0, -np.inf, np.inf, first
    return Answer(value, lower, upper, policy)
