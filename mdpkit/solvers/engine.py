"""Drive any method to a proven answer, by iterative refinement.

A method works in float64 until it is done or rounding stops it. Accurate residuals then either prove the
tolerance, or become the costs of a new round, whose small solution corrects the values so far.
"""

from collections.abc import Callable

import numpy as np

from mdpkit.arrays import Floats, Ints
from mdpkit.chains.derive import cheapest
from mdpkit.solvers.automatic import automatic
from mdpkit.solvers.iterate import Iterate
from mdpkit.solvers.linear_program import linear_program
from mdpkit.solvers.modified import modified_policy_iteration
from mdpkit.solvers.policy_iteration import policy_iteration
from mdpkit.solvers.problems import Discounting, Problem
from mdpkit.solvers.run import Answer, Exhausted, Tolerance
from mdpkit.solvers.value_iteration import value_iteration

METHODS: dict[str, Callable[[Iterate], None]] = {
    "auto": automatic,
    "vi": value_iteration,
    "rvi": value_iteration,
    "pi": policy_iteration,
    "mpi": modified_policy_iteration,
    "lp": linear_program,
}
ROUNDS = 30


def refine(problem: Problem, tolerance: Tolerance, start: Floats | None = None) -> Answer:
    """The best answer within reach. Its `bias` is the values that the proof rests on."""
    run = problem.run
    if run.method != "auto":
        problem.confirm()
    run.finished_by = run.method
    it = Iterate(problem, problem.costs, *problem.first_guess(start), tolerance)
    it.move(0.0)  # puts the anchor, or the end, at 0
    stopped = _work(it)
    if it.fresh and problem.cost_error is None:
        quick = problem.quick_answer(it.image, it.low - it.noise, it.high + it.noise, it.policy)
        if quick is not None and tolerance.excess(quick) <= 1:
            quick.bias = it.values
            return quick
    return _correct(it, tolerance, stopped)


def _work(it: Iterate, again: bool = False) -> bool:
    """Run the method. Returns whether a limit stopped it."""
    method, label = it.run.method, it.run.finished_by
    try:
        METHODS["pi" if again and method == "lp" else method](it)
    except Exhausted:
        return True
    finally:
        if again and method == "lp":
            it.run.finished_by = label
    return False


def _correct(it: Iterate, tolerance: Tolerance, stopped: bool) -> Answer:
    problem, run = it.problem, it.run
    coarse = fine = np.zeros(len(it.values))
    best, least, idle = None, np.inf, 0
    for _ in range(ROUNDS):
        coarse, fine = _added(coarse, fine, it.values)
        if isinstance(problem, Discounting) and it.fresh:  # restore the constant that the anchor removed
            coarse, fine = _added(coarse, fine, (it.low / 2 + it.high / 2) / (1 - problem.discount))
        residual, error = problem.own_residuals(coarse, fine)
        policy = _improved(problem, it.policy, residual, error)
        answer = problem.prove(coarse, residual, error, policy)
        answer.bias, excess = coarse, tolerance.excess(answer)
        progress = min(excess, 1e290) if tolerance.atol else _widest(answer)
        idle = 0 if progress < 0.5 * least else idle + 1
        if best is None or progress < least or excess <= 1:
            best, least = answer, progress
        if excess <= 1 or stopped or idle >= 2:
            break
        problem.confirm()
        spread = np.ptp(residual[policy] - (answer.value if problem.discount == 1 and it.step < 1 else 0.0))
        it = Iterate(problem, residual, np.zeros(len(coarse)), policy.copy(), float(0.2 * spread / excess))
        stopped = _work(it, again=True)
    assert best is not None
    if not stopped and not it.done and it.spread > 1000 * it.noise and tolerance.excess(best) > 1:
        run.trouble = "the iteration stalled"
    return best


def _widest(answer: Answer) -> float:
    return float((answer.upper - answer.lower).max())


def _improved(problem: Problem, policy: Ints, residual: Floats, error: Floats) -> Ints:
    """The policy, changed only where another pair is surely better."""
    surely, choice = cheapest(problem.rows, residual + error)
    return np.where(surely < residual[policy] - error[policy], choice, policy)


def _added(coarse: Floats, fine: Floats, amount: Floats | float) -> tuple[Floats, Floats]:
    """Add to values that are kept to twice the precision, as `coarse + fine`."""
    total, lost = _two_sum(coarse, amount)
    return _two_sum(total, fine + lost)


def _two_sum(one: Floats, other: Floats | float) -> tuple[Floats, Floats]:
    total = one + other
    part = total - one
    return total, (one - (total - part)) + (other - part)
