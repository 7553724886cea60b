"""`solve` and `evaluate`: from the user's terms to the solvers', and back."""

import math
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np

from mdpkit.arrays import Array, Floats, Ints, in_parts
from mdpkit.chains.derive import mix
from mdpkit.checks import number, whole_number
from mdpkit.criteria import Average, Criterion, Discounted, FiniteHorizon, Total
from mdpkit.errors import ConvergenceError, ModelError, PrecisionWarning
from mdpkit.model import lookup
from mdpkit.model.convert import integers
from mdpkit.model.mdp import MDP
from mdpkit.progress import bar
from mdpkit.solution import Solution
from mdpkit.solvers.average import solve_average
from mdpkit.solvers.collapse import Task
from mdpkit.solvers.engine import refine
from mdpkit.solvers.finite_horizon import solve_finite_horizon
from mdpkit.solvers.problems import Discounting
from mdpkit.solvers.run import Answer, Callback, Run, Tolerance
from mdpkit.solvers.total import solve_total

OFFERED = {
    Average: ("auto", "rvi", "pi", "mpi", "lp"),
    Discounted: ("auto", "vi", "pi", "mpi", "lp"),
    Total: ("auto", "vi", "pi", "mpi", "lp"),
    FiniteHorizon: ("auto", "vi"),
}


def solve(
    mdp: MDP,
    criterion: Criterion,
    method: str = "auto",
    rtol: float = 1e-8,
    atol: float | None = None,
    max_iterations: int | None = None,
    time_limit: float | None = None,
    start: Any = None,
    progress: bool | Callback | None = None,
) -> Solution:
    """The optimal value and a policy, with bounds that hold in every state, rounding included.

    `lower <= optimum <= upper`, the policy's own value lies in the same interval, and
    `upper - lower <= atol + rtol * |value|`. By default `atol` follows the scale of the costs.

    Args:
        method: "auto"; "pi", "mpi" or "lp"; "rvi" under `Average`, "vi" otherwise.
        max_iterations, time_limit: limits, the second in seconds. With neither, a cap that depends on the
            size of the model keeps a hopeless method from running for ever.
        start: an earlier `Solution`, or a value (under `Average`, a bias) per state.
        progress: True for a bar, or a function of the iteration and the estimated gap.

    Raises `ConvergenceError` at a limit, with the best solution so far. Warns `PrecisionWarning` where
    float64 cannot prove the tolerance.

    >>> import mdpkit as mk
    >>> mk.solve(mk.gallery.forest(), mk.Average()).value.round(6).tolist()
    [3.24, 3.24, 3.24]
    """
    check_request(mdp, criterion, method)
    tolerance, sign = tolerance_for(mdp._smallest_cost, rtol, atol), _sign(mdp)
    run = new_run(mdp, criterion, method, max_iterations, time_limit)
    task = Task(mdp._rows, mdp._costs, run, tolerance, None if start is None else sign * _start(mdp, start))
    with np.errstate(all="ignore"), _reporting(run, progress, tolerance, criterion):
        answer = solve_task(task, mdp, criterion, sign)
        met = _meets(task, answer, atol is None)
    return _judged(_solution(mdp, criterion, answer, mdp._action[answer.policy], run, sign), met, run)


def evaluate(
    mdp: MDP, policy: Any, criterion: Criterion, metric: str | None = None, *,
    rtol: float = 1e-8, atol: float | None = None,
) -> Solution:  # fmt: skip
    """The value of a given policy, with the same bounds as `solve`; with `metric`, that metric's value.

    `policy` is action indices (states,), probabilities (states, actions), or a mapping from each state to
    an action's name. Under `FiniteHorizon` it may be action indices (horizon, states), and `terminal`
    does not count toward a metric.

    >>> import mdpkit as mk
    >>> mk.evaluate(mk.gallery.forest(), [0, 0, 1], mk.Average()).value.round(4).tolist()
    [0.5978, 0.5978, 0.5978]
    """
    check_request(mdp, criterion, "auto")
    costs, sign = (mdp._costs, _sign(mdp)) if metric is None else (lookup.metric(mdp, metric), 1.0)
    smallest = float(np.abs(costs).min(where=costs != 0, initial=np.abs(costs).max()))
    run = new_run(mdp, criterion, "auto", None, None)
    task, plan = Task(mdp._rows, costs, run, tolerance_for(smallest, rtol, atol)), None
    if isinstance(criterion, FiniteHorizon) and _changes_with_time(mdp, policy, criterion):
        shown: Array = integers(policy, "policy")
        plan = lambda time: lookup.chosen_pairs(mdp, shown[time])  # noqa: E731
    else:
        weights = lookup.policy_weights(mdp, policy)
        task, shown = following(task, weights), _shown(mdp, weights, criterion)
    plain = replace(criterion, terminal=None) if metric and isinstance(criterion, FiniteHorizon) else criterion
    with np.errstate(all="ignore"):
        answer = solve_task(task, mdp, plain, sign, plan)
        met = _meets(task, answer, atol is None)
    return _judged(replace(_solution(mdp, criterion, answer, shown, run, sign), _metric=metric), met, run)


def check_request(mdp: MDP, criterion: Criterion, method: str) -> None:
    if not isinstance(mdp, MDP):
        raise ModelError(f"mdp must be an MDP, such as MDP.from_arrays builds, not {type(mdp).__name__}")
    if type(criterion) not in OFFERED:
        raise ModelError(
            f"criterion must be Average(), Discounted(d), FiniteHorizon(steps) or Total(), not {criterion!r}"
        )
    if method not in (offered := OFFERED[type(criterion)]):
        raise ModelError(f"{type(criterion).__name__} has the methods {', '.join(offered)}, not {method!r}")


def tolerance_for(smallest_cost: float, rtol: float, atol: float | None) -> Tolerance:
    rtol = number("rtol", rtol, 0, 1)
    return Tolerance(rtol, 0.01 * (rtol or 1e-8) * smallest_cost if atol is None else number("atol", atol, 0))


def new_run(mdp: MDP, criterion: Criterion, method: str, max_iterations: int | None, seconds: float | None) -> Run:
    most = math.inf
    if max_iterations is not None:
        most = whole_number("max_iterations", max_iterations, 1)
    elif seconds is None and not isinstance(criterion, FiniteHorizon):
        most = min(max(3 * 10**10 // mdp.n_transitions, 10**4), 10**7 if method in ("vi", "rvi") else 10**5)
    return Run(method, most, None if seconds is None else number("time_limit", seconds, 0), None)


def following(task: Task, weights: Floats) -> Task:
    """The same task on the Markov chain of a policy."""
    chain, starts = mix(task.rows, weights), task.rows.first[:-1]
    costs, error = np.add.reduceat(weights * task.costs, starts), None
    if np.count_nonzero(weights) > chain.n_states:
        error = chain.relative_error * np.add.reduceat(weights * np.abs(task.costs), starts)
        costs[np.abs(costs) <= error] = 0.0  # so that a mixture that cancels does not add up for ever
        error *= 2
    return replace(task, rows=chain, costs=costs, cost_error=error)


def solve_task(
    task: Task, mdp: MDP, criterion: Criterion, sign: float = 1.0, plan: Callable[[int], Ints] | None = None
) -> Answer:
    answer = _by_criterion(task, mdp, criterion, sign, plan)
    for value, lower, upper in in_parts(answer.value, answer.lower, answer.upper):
        if (dust := np.abs(value) <= 1e-9 * mdp._smallest_cost).any():
            value[dust & (lower <= 0) & (upper >= 0)] = 0.0  # 0, not 1e-21
    return answer


def _by_criterion(
    task: Task, mdp: MDP, criterion: Criterion, sign: float, plan: Callable[[int], Ints] | None
) -> Answer:
    if isinstance(criterion, Discounted):
        problem = Discounting(task.rows, task.costs, criterion.discount, task.run, task.cost_error)
        return replace(refine(problem, task.tolerance, task.start), bias=None)
    if isinstance(criterion, Average):
        return solve_average(task)
    if isinstance(criterion, Total):
        return solve_total(task, None if criterion.goal is None else mdp.mask(criterion.goal), mdp.states)
    terminal = np.zeros(mdp.n_states)
    if criterion.terminal is not None:
        terminal = sign * lookup.per_state(mdp, criterion.terminal, "terminal")
    if terminal.min() == -np.inf:
        raise ModelError(f"terminal is infinitely good in state {mdp.states[int(terminal.argmin())]!r}")
    return solve_finite_horizon(task, criterion.horizon, criterion.discount, terminal, plan)


def _sign(mdp: MDP) -> float:
    return 1.0 if mdp.sense == "min" else -1.0


def _start(mdp: MDP, start: Any) -> Floats:
    if isinstance(start, Solution):
        start = start.value if start.bias is None else start.bias
    values = lookup.per_state(mdp, start[0] if np.ndim(start) == 2 else start, "start")
    return np.where(np.isfinite(values), values, 0.0)


def _changes_with_time(mdp: MDP, policy: Any, criterion: FiniteHorizon) -> bool:
    try:
        table = np.asarray(policy)
    except ValueError:
        return False
    ambiguous = table.shape == (mdp.n_states, mdp.n_actions)
    return table.shape == (criterion.horizon, mdp.n_states) and (table.dtype.kind in "iu" or not ambiguous)


def _shown(mdp: MDP, weights: Floats, criterion: Criterion) -> Array:
    if np.count_nonzero(weights) > mdp.n_states:
        return lookup.as_table(mdp, weights)
    actions = mdp._action[weights > 0]
    return np.tile(actions, (criterion.horizon, 1)) if isinstance(criterion, FiniteHorizon) else actions


def _meets(task: Task, answer: Answer, default_atol: bool) -> bool:
    tolerance = task.tolerance
    if tolerance.excess(answer) <= 1:
        return True
    # A value near 0 that is the sum of large costs cannot be had to the scale of the smallest one.
    paid = max((float(np.abs(task.costs[pairs]).max()) for (pairs,) in in_parts(answer.policy)), default=0.0)
    return default_atol and Tolerance(tolerance.rtol, max(tolerance.atol, tolerance.rtol * paid)).excess(answer) <= 1


def _solution(mdp: MDP, criterion: Criterion, answer: Answer, policy: Array, run: Run, sign: float) -> Solution:
    if sign < 0:  # one table at a time, so that the old ones are freed
        answer.value = 0.0 - answer.value
        answer.lower = 0.0 - answer.lower
        answer.lower, answer.upper = 0.0 - answer.upper, answer.lower
        answer.bias = None if answer.bias is None else 0.0 - answer.bias
    figures = (answer.value, answer.lower, answer.upper, policy, answer.bias)
    return Solution(mdp, criterion, *figures, run.iterations, run.finished_by)


def _judged(solution: Solution, met: bool, run: Run) -> Solution:
    if met:
        return solution
    if run.trouble:
        if isinstance(solution.criterion, FiniteHorizon):
            advice = "Raise that limit. The error's .solution has the last steps, and infinite bounds before them"
            raise ConvergenceError(f"{run.trouble} after {run.iterations:,} steps. {advice}", solution)
        other = "" if run.method == "auto" else 'method="auto", '
        raise ConvergenceError(
            f"{run.trouble} with the bounds still {solution.gap:.3g} apart. Try {other}a larger max_iterations or "
            "time_limit, or a looser rtol. The error's .solution has true bounds, and can be passed as start=",
            solution,
        )
    message = f"float64 cannot prove this tolerance for this model; the bounds hold, {solution.gap:.3g} apart"
    warnings.warn(message, PrecisionWarning, stacklevel=3)
    return solution


@contextmanager
def _reporting(run: Run, progress: Any, tolerance: Tolerance, criterion: Criterion) -> Iterator[None]:
    if not progress or callable(progress):
        run.callback = progress or None
        yield
        return
    if progress is not True:
        raise ModelError(f"progress must be True or a function of (iteration, gap), not {progress!r}")
    gaps = [0.0]  # the bar measures the digits gained since the widest gap
    with bar(1.0) as show:

        def report(iteration: int, gap: float) -> None:
            if isinstance(criterion, FiniteHorizon):
                return show(iteration / criterion.horizon, f"step {iteration:,}")
            gaps[0] = max(gaps[0], gap)
            digits = math.log(gaps[0] / gap) if gap else math.inf
            show(
                min(digits / -math.log(min(tolerance.rtol, 0.1) or 1e-8), 1),
                f"iteration {iteration:,}, gap {gap:.1e}",
            )

        run.callback = report
        yield
