"""Smaller problems cut out of a model, and the way back from their policies."""

from dataclasses import dataclass

import numpy as np

from mdpkit.arrays import Floats, Ints, Mask, offsets
from mdpkit.chains.derive import renumber, select
from mdpkit.chains.structure import EndComponents, Graph
from mdpkit.model.rows import Rows
from mdpkit.solvers.engine import refine
from mdpkit.solvers.problems import Gain, Stopping
from mdpkit.solvers.run import Answer, Run, Tolerance


@dataclass(frozen=True)
class Task:
    """What a criterion's solver is given. `cost_error` bounds the error of costs that were derived."""

    rows: Rows
    costs: Floats
    run: Run
    tolerance: Tolerance
    start: Floats | None = None
    cost_error: Floats | None = None


def solve_components(task: Task, graph: Graph, components: EndComponents) -> Answer:
    """The best gain of staying in each component, with its bias and policy. Other states get zeros."""
    label, n = components.label, task.rows.n_states
    states = np.flatnonzero(label >= 0)
    states = states[np.argsort(label[states], kind="stable")]
    numbers = np.zeros(n, np.int64)
    numbers[states] = np.arange(len(states))
    pairs, first = _grouped(np.flatnonzero(components.inner), numbers[graph.owners], len(states))
    rows = renumber(select(task.rows, pairs, first), numbers)
    error = None if task.cost_error is None else task.cost_error[pairs]
    problem = Gain(rows, task.costs[pairs], task.run, error, label[states])
    found = refine(problem, task.tolerance, None if task.start is None else task.start[states])
    value, lower, upper, bias = tables = np.zeros((4, n))
    tables[:, states] = np.array([found.value, found.lower, found.upper, found.bias])
    policy = task.rows.first[:-1].copy()
    policy[states] = pairs[found.policy]
    return Answer(value, lower, upper, policy, bias)


def solve_stopping(
    task: Task, graph: Graph, allowed: Mask, merged: EndComponents | None, stops: Floats, policy: Ints,
    stop_error: Floats | None = None,
) -> tuple[Answer, Mask]:  # fmt: skip
    """The least sum over `allowed` pairs, where a state may also stop for `stops[state]` if that is finite.

    Moves within a `merged` component are free, and its states must share one price for stopping. States
    that stop keep `policy`; they are returned as a mask.
    """
    n, owners = task.rows.n_states, graph.owners
    node = np.arange(n)
    if merged is not None:
        outside = merged.label < 0
        node = np.where(outside, merged.size + np.cumsum(outside) - 1, merged.label)
        allowed = allowed & ~merged.inner
    end = int(node.max()) + 1
    member = np.empty(end, np.int64)
    member[node] = np.arange(n)
    # Stopping is one more pair, a sure move to a new last state. It comes first, and so wins ties.
    stoppers, moves = member[np.isfinite(stops[member])], np.flatnonzero(allowed)
    homes = np.r_[node[stoppers], end, node[owners[moves]]]
    order, first = _grouped(np.arange(len(homes)), homes, end + 1)
    origin = np.r_[np.full(len(stoppers) + 1, -1), moves][order]
    costs = np.r_[stops[stoppers], 0.0, task.costs[moves]][order]
    errors = np.zeros(len(homes))
    errors[: len(stoppers)] = 0.0 if stop_error is None else stop_error[stoppers]
    errors[len(stoppers) + 1 :] = 0.0 if task.cost_error is None else task.cost_error[moves]
    rows = renumber(_with_stops(task.rows, origin, first), np.r_[node, end])
    problem = Stopping(rows, costs, task.run, errors[order] if errors.any() else None)
    found = refine(problem, task.tolerance, None if task.start is None else np.r_[task.start[member], 0.0])
    taken = origin[found.policy[:-1]]
    policy, exits = policy.copy(), taken[taken >= 0]
    policy[owners[exits]] = exits
    if merged is not None:
        policy = graph.routes(graph.having(graph.only(exits)), merged.inner).steer(policy)
    return Answer(found.value[node], found.lower[node], found.upper[node], policy), taken[node] < 0


def _grouped(pairs: Ints, homes: Ints, count: int) -> tuple[Ints, Ints]:
    """`pairs` sorted by their homes, and where each home's begin."""
    return pairs[np.argsort(homes[pairs], kind="stable")], offsets(np.bincount(homes[pairs], minlength=count))


def _with_stops(rows: Rows, origin: Ints, first: Ints) -> Rows:
    """The rows `origin`, where -1 is a sure move to the state after the last."""
    extended = Rows(
        rows.first,
        np.r_[rows.indptr, rows.indptr[-1] + 1],
        np.append(rows.columns, np.uint32(rows.n_states)),
        np.append(rows.probs, 1.0),
        rows.longest,
        rows.roundings,
    )
    return select(extended, np.where(origin < 0, rows.n_pairs, origin), first)
