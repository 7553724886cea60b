"""The linear program, by HiGHS. Its answer is only a start: it is checked and polished like any other."""

import threading
import time
from typing import Any

import numpy as np
import scipy.sparse as sp

from mdpkit.solvers.iterate import Iterate
from mdpkit.solvers.policy_iteration import policy_iteration
from mdpkit.solvers.problems import Gain


def linear_program(it: Iterate) -> None:
    it.run.require_iteration()
    scale = float(np.abs(it.costs).max()) or 1.0
    result = _interruptible(it, _program(it, scale))
    solved = result is not None and result.status == 0
    if solved:
        it.move(scale * result.x[: len(it.values)] - it.values)
    policy_iteration(it)
    it.run.finished_by = "lp" if solved else "pi"


def _program(it: Iterate, scale: float) -> dict[str, Any]:
    """The greatest values (or gains) that no pair undercuts."""
    problem, rows, n = it.problem, it.problem.rows, len(it.values)

    def picking(columns: Any, width: int) -> Any:
        return sp.csr_array((np.ones(rows.n_pairs), columns, np.arange(rows.n_pairs + 1)), (rows.n_pairs, width))

    matrix, weights = picking(problem.graph.owners, n) - problem.discount * rows.matrix(), np.ones(n)
    if isinstance(problem, Gain):
        count = len(problem.starts)
        matrix = sp.hstack([matrix, picking(problem.label[problem.graph.owners], count)])
        weights = np.r_[np.zeros(n), np.ones(count)]
    bounds = np.tile([-np.inf, np.inf], (len(weights), 1))
    if problem.discount == 1:
        bounds[problem.starts if isinstance(problem, Gain) else n - 1] = 0.0
    options = {} if it.run.seconds is None else {"time_limit": max(it.run.deadline - time.monotonic(), 0.0)}
    return {"c": -weights, "A_ub": matrix, "b_ub": it.costs / scale, "bounds": bounds, "options": options}


def _interruptible(it: Iterate, program: dict[str, Any]) -> Any:
    """HiGHS does not notice Ctrl-C, so it runs on a thread that we can walk away from."""
    from scipy.optimize import linprog

    results: list[Any] = []
    worker = threading.Thread(target=lambda: results.append(linprog(**program)), daemon=True)
    worker.start()
    while worker.is_alive():
        worker.join(0.1)
    it.run.pause()
    return results[0] if results else None
