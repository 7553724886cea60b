"""Value iteration, which is relative value iteration wherever the values have an anchor."""

from mdpkit.solvers.iterate import Iterate


def value_iteration(it: Iterate) -> None:
    run, batch = it.run, 0
    run.finished_by = "rvi" if run.method == "rvi" else "vi"
    it.sweep()
    while not it.done:
        before = it.spread
        run.require_iteration()
        it.advance()
        if count := int(min(batch, run.most - run.iterations - 1)):
            run.iterations += it.relax(it.problem.rows, it.costs, count, it.target)[0]
        it.sweep()
        if before <= it.spread < 1000 * it.noise and batch > 100:
            return  # rounding has taken over
        batch = min(2 * batch + 4, 100_000)
