"""The long-run average. A multichain model is solved by end components, then by the best way into them."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from mdpkit.arrays import Floats, Ints, Mask
from mdpkit.chains.derive import select
from mdpkit.chains.occupancy import long_run
from mdpkit.chains.structure import EndComponents, Graph
from mdpkit.errors import MDPError
from mdpkit.solvers.collapse import Task, solve_components, solve_stopping
from mdpkit.solvers.engine import refine
from mdpkit.solvers.problems import Gain, Multichain
from mdpkit.solvers.run import Answer, Tolerance


def solve_average(task: Task) -> Answer:
    problem = Gain(task.rows, task.costs, task.run, task.cost_error)
    try:
        answer = refine(problem, task.tolerance, task.start)
    except Multichain as found:
        for share in (1 / 8, 1e-9):  # gains of both signs can cancel, and then need all their digits
            answer = _multichain(task, problem.graph, found.components, task.tolerance.scaled(share))
            if task.run.trouble or task.tolerance.excess(answer) <= 1:
                break
    assert answer.bias is not None
    answer.bias = answer.bias - answer.bias[0]
    return answer


def _multichain(task: Task, graph: Graph, components: EndComponents, finer: Tolerance) -> Answer:
    inside = components.label >= 0
    staying = solve_components(replace(task, tolerance=finer), graph, components)
    label = task.run.finished_by
    prices, doubt = np.where(inside, staying.value, np.inf), (staying.upper - staying.lower) * 0.51
    doubt += np.spacing(np.abs(staying.value)) * (doubt > 0)
    # The way in is a question of probabilities alone, which iterating can take for ever to settle.
    entering = Task(task.rows, np.zeros(len(task.costs)), task.run, task.tolerance.scaled(0.5))
    method, task.run.method = task.run.method, "auto"
    answer, stays = solve_stopping(entering, graph, graph.everything(), components, prices, staying.policy, doubt)
    answer.lower = np.maximum(answer.lower, staying.lower[inside].min())
    answer.upper = np.minimum(answer.upper, staying.upper[inside].max())
    answer.value, answer.bias = np.clip(answer.value, answer.lower, answer.upper), staying.bias
    task.run.method, task.run.finished_by = method, label
    if not task.run.trouble:
        aside = task.run.aside()  # the gain is settled; this only picks among ties
        ends = np.where(stays, _centred_bias(task, staying, components), np.inf)
        _cheapest_way_in(replace(task, run=aside, start=None, cost_error=None), graph, answer, ends, staying)
    return answer


def _centred_bias(task: Task, staying: Answer, components: EndComponents) -> Floats:
    """The bias with mean 0 in each component, which makes the components comparable."""
    assert staying.bias is not None
    label, bias = components.label + 1, staying.bias
    with suppress(MDPError):  # too large a chain to weigh: any constant also solves the equations
        chain = select(task.rows, staying.policy)
        shares = long_run(chain, Graph(chain).end_components(), (label > 0) / (label > 0).sum())[0]
        bias = bias - np.nan_to_num(np.bincount(label, shares * bias) / np.bincount(label, shares))[label]
    return bias


def _cheapest_way_in(task: Task, graph: Graph, answer: Answer, ends: Floats, staying: Answer) -> None:
    """Among the pairs that keep the gain, take those of least total cost on the way. Sets the bias."""
    stays, owners, gain = np.isfinite(ends), graph.owners, answer.value
    if stays.all():
        answer.bias = ends
        return
    moving, relative = ~stays[owners], replace(task, costs=task.costs - gain[owners])
    ceiling = answer.upper + task.rows.relative_error * np.abs(gain)
    tied = moving & (task.rows.matrix() @ answer.lower <= ceiling[owners])
    own = moving & graph.only(answer.policy)
    if (tied & ~own).any():
        allowed = _without_free_cycles(graph, tied | own, own, relative)
        better = solve_stopping(relative, graph, allowed, None, ends, answer.policy)[0]
        upper = _gain_ceiling(task, graph, better.policy, stays, staying.upper)
        if not task.run.trouble and task.tolerance.excess(replace(answer, upper=upper)) <= 1:
            answer.policy, answer.upper, answer.bias = better.policy, np.maximum(upper, gain), better.value
            return
    answer.bias = solve_stopping(relative, graph, own, None, ends, answer.policy)[0].value


def _without_free_cycles(graph: Graph, allowed: Mask, own: Mask, task: Task) -> Mask:
    """`allowed`, less the pairs of any component that is no worse to stay in than to leave."""
    loops = graph.end_components(allowed)
    if loops.size:
        free = solve_components(task, graph, loops).lower <= task.tolerance.atol
        return own | (allowed & ~(loops.inner & free[graph.owners]))
    return allowed


def _gain_ceiling(task: Task, graph: Graph, policy: Ints, stays: Mask, ceilings: Floats) -> Floats:
    """A proven upper bound on the gain of `policy`."""
    free = Task(task.rows, np.zeros(len(task.costs)), task.run, task.tolerance.scaled(0.25))
    taken = graph.only(policy) & ~stays[graph.owners]
    return solve_stopping(free, graph, taken, None, np.where(stays, ceilings, np.inf), policy)[0].upper
