"""The undiscounted sum. The graph says where it is infinite, and a stopping problem gives the rest."""

import warnings
from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mdpkit.arrays import ROUNDOFF, Floats, Ints, Mask
from mdpkit.chains.structure import EndComponents, Graph
from mdpkit.errors import MDPError, ModelError
from mdpkit.model.names import listing
from mdpkit.solvers.collapse import Task, solve_components, solve_stopping
from mdpkit.solvers.problems import Problem
from mdpkit.solvers.run import Answer, Tolerance


class Cycles(NamedTuple):
    """What going round for ever can bring."""

    sinking: Mask  # states where `policy` makes the sum fall without bound
    policy: Ints
    potential: Floats  # makes cycles free whose costs cancel
    cancelling: Mask  # the pairs that are free under the potential


def solve_total(task: Task, goal: Mask | None, names: Sequence[Hashable]) -> Answer:
    graph = Graph(task.rows)
    return _for_ever(task, graph, names) if goal is None else _until(task, graph, goal, names)


def _for_ever(task: Task, graph: Graph, names: Sequence[Hashable]) -> Answer:
    cycles, free = _cycles(task, graph, graph.everything()), graph.end_components(task.costs == 0)
    swinging = graph.having(graph.end_components(cycles.cancelling).inner & (task.costs != 0))
    _refuse(swinging, names, "a policy can cycle for ever through gains and losses that cancel, so the sum swings")
    resting = free.label >= 0
    routes, safe = graph.sure_routes(resting | cycles.sinking)
    safe |= resting[graph.owners] & (task.rows.matrix() @ ~routes.reached == 0)
    falls = graph.routes(cycles.sinking, safe)
    torn = graph.routes(cycles.sinking).reached & ~falls.reached
    _refuse(torn, names, "a policy can lead both to endless gains and to endless losses")
    finite = routes.reached & ~falls.reached
    policy = _first_of(graph, free.inner)
    answer = _finite_part(task, graph, safe, free, finite, resting, policy)
    answer.policy = np.where(cycles.sinking, cycles.policy, falls.steer(answer.policy))
    return _with_infinities(answer, ~routes.reached, falls.reached)


def _until(task: Task, graph: Graph, goal: Mask, names: Sequence[Hashable]) -> Answer:
    routes, safe = graph.sure_routes(goal)
    cycles = _cycles(task, graph, safe)
    falls = graph.routes(cycles.sinking, safe).reached
    if falls.any():
        warnings.warn(
            f"from the states {listing(names, np.flatnonzero(falls))} a policy can gain without limit before "
            "it heads for the goal, so none is best. There the returned policy just reaches the goal",
            stacklevel=5,
        )
    free, potential = graph.end_components(safe & ((task.costs == 0) | cycles.cancelling)), cycles.potential
    shaped = bool((free.inner & (task.costs != 0)).any())
    if shaped:
        costs, error = _shaped(task, potential)
        task = replace(task, costs=costs, cost_error=error, start=None, tolerance=task.tolerance.scaled(1e-3))
    policy = routes.steer(task.rows.first[:-1])
    answer = _finite_part(task, graph, safe, free, routes.reached & ~falls, goal, policy)
    if shaped:
        pad = 4 * ROUNDOFF * (np.abs(potential) + np.abs(answer.value))
        lower, upper = answer.lower + potential - pad, answer.upper + potential + pad
        answer = Answer(answer.value + potential, lower, upper, answer.policy)
    answer.policy = np.where(falls, policy, answer.policy)
    return _with_infinities(answer, ~routes.reached, falls)


def _finite_part(
    task: Task, graph: Graph, safe: Mask, free: EndComponents, finite: Mask, ends: Mask, policy: Ints
) -> Answer:
    stops = np.where(ends | ~finite, 0.0, np.inf)  # nothing finite leads to the other states
    return solve_stopping(task, graph, safe & finite[graph.owners], free, stops, policy)[0]


def _cycles(task: Task, graph: Graph, allowed: Mask) -> Cycles:
    n, gaining = task.rows.n_states, allowed & (task.costs < 0)
    cycles = Cycles(np.zeros(n, bool), task.rows.first[:-1], np.zeros(n), np.zeros(len(allowed), bool))
    if not gaining.any():
        return cycles
    # Cycles that never cost anything are judged by the graph alone, however small their gain.
    downhill = graph.end_components(allowed & (task.costs <= 0)).inner
    routes = graph.routes(graph.having(downhill & gaining), downhill)
    sinking, policy = routes.reached, routes.steer(_first_of(graph, downhill & gaining))
    loops = graph.end_components(allowed)
    mixed = np.setdiff1d(loops.label[graph.having(loops.inner & gaining)], loops.label[sinking])
    if not len(mixed):
        return cycles._replace(sinking=sinking, policy=policy)
    members = np.isin(loops.label, mixed)
    loops = graph.end_components(loops.inner & members[graph.owners])
    exactly = replace(task, run=task.run.aside(), tolerance=Tolerance(1e-3, 0.0), start=None)
    gains = solve_components(exactly, graph, loops)
    if exactly.run.trouble:
        raise MDPError(f"{exactly.run.trouble} before it was known whether the model's cycles gain or lose")
    assert gains.bias is not None
    falling, level = members & (gains.upper < 0), members & (gains.lower <= 0) & (gains.upper >= 0)
    potential = np.where(level, gains.bias, 0.0)
    scale = np.abs(task.costs) + np.abs(potential)[graph.owners] + task.rows.matrix() @ np.abs(potential)
    noise = 4 * task.rows.relative_error * scale + (gains.upper - gains.lower)[graph.owners]
    cancelling = loops.inner & level[graph.owners] & (_shaped(task, potential)[0] <= noise)
    return Cycles(sinking | falling, np.where(falling, gains.policy, policy), potential, cancelling)


def _shaped(task: Task, potential: Floats) -> tuple[Floats, Floats]:
    """Costs with the same sums to the goal, less the potential; and their error."""
    problem = Problem(task.rows, task.costs, 1.0, task.run, None)
    costs, error = problem.residuals(task.costs, potential, np.zeros(len(potential)))
    return costs, error if task.cost_error is None else error + task.cost_error


def _first_of(graph: Graph, pairs: Mask) -> Ints:
    """Each state's first pair among `pairs`, or else its first."""
    policy, picks = graph.rows.first[:-1].copy(), np.flatnonzero(pairs)[::-1]
    policy[graph.owners[picks]] = picks
    return policy


def _with_infinities(answer: Answer, rising: Mask, falling: Mask) -> Answer:
    for table in (answer.value, answer.lower, answer.upper):
        table[rising], table[falling] = np.inf, -np.inf
    return answer


def _refuse(states: Mask, names: Sequence[Hashable], reason: str) -> None:
    if states.any():
        raise ModelError(
            f"the total is not defined in the states {listing(names, np.flatnonzero(states))}: {reason}. "
            "Use Average(), Discounted(), or Total(goal=...)"
        )
