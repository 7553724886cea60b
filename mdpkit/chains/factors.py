"""Direct solves with the matrix of a Markov chain.

We eliminate with our own kernel because SuperLU subtracts (which ruins rare states), cannot be
interrupted, and cannot be held to a budget of time or memory.
"""

from collections.abc import Callable
from functools import cache

import numpy as np
import scipy.sparse as sp

from mdpkit.arrays import Floats, Ints
from mdpkit.chains.structure import Graph
from mdpkit.checks import total_memory
from mdpkit.kernels import dissection, elimination
from mdpkit.model.rows import Rows

SLICE = 50_000_000  # operations in one call of a kernel, so that Ctrl-C and time limits are noticed


@cache
def most_entries() -> int:
    """Factors may take an eighth of the memory, at 12 bytes an entry."""
    return total_memory() // 96


class Factors:
    """The LU factors of `I - (1 - leak) * P`, where P is the rows `policy`, with states taken in `order`."""

    def __init__(self, order: Ints, capacity: int) -> None:
        n = len(order)
        self.order, self.work = order, 0
        self._ptr, self._middle, self._pivots = np.zeros(n + 1, np.int64), np.empty(n, np.int64), np.empty(n)
        self._cols, self._vals = np.empty(capacity + n, np.uint32), np.empty(capacity + n)

    def compute(self, rows: Rows, policy: Ints, leak: float, budget: float, pause: Callable[[], None]) -> bool:
        """Factorise, or give up and return False once `budget` multiplications or the memory run out."""
        n, row, self.work = len(policy), 0, 0
        position = np.empty(n, np.uint32)
        position[self.order] = np.arange(n)
        chain = (*rows.arrays[1:], policy[self.order], position, 1 - leak, leak)
        bit_sets = [np.zeros((n >> shift) + 1, np.uint64) for shift in (6, 12, 18)]
        scratch = (np.empty(n), np.empty(n, np.int64), np.zeros(n), *bit_sets)
        while True:
            allowance = int(min(SLICE, budget - self.work + 1))
            row, work = elimination.eliminate(*chain, *self._arrays, *scratch, row, allowance)
            self.work += work
            if row == n:
                return True
            if self.work > budget or (self._ptr[row] + n > len(self._vals) and not self._grow()):
                return False
            pause()

    def _grow(self) -> bool:
        size = len(self._vals)
        if 2 * size > most_entries():
            return False
        cols, vals = np.empty(2 * size, np.uint32), np.empty(2 * size)
        cols[:size], vals[:size] = self._cols, self._vals
        self._cols, self._vals = cols, vals
        return True

    @property
    def _arrays(self) -> tuple[Ints, Ints, np.typing.NDArray[np.uint32], Floats, Floats]:
        return self._ptr, self._middle, self._cols, self._vals, self._pivots

    def solve(self, right: Floats, transposed: bool = False) -> Floats:
        ordered, result = right[self.order], np.empty(len(right))
        (elimination.substitute_transposed if transposed else elimination.substitute)(*self._arrays, ordered)
        result[self.order] = ordered
        return result

    def stationary_weights(self) -> tuple[Floats, Ints, int]:
        """With no leak: digits and binary exponents of each state's weight, and the closed classes seen."""
        n = len(self.order)
        digits, exponents = np.zeros(n), np.zeros(n, np.int64)
        elimination.balance(*self._arrays, digits, exponents)
        back = np.argsort(self.order)
        return digits[back], exponents[back], int((self._pivots == 0).sum())


def elimination_order(chain: Rows, budget: float, pause: Callable[[], None]) -> tuple[Ints | None, float]:
    """An order with little fill, and the multiplications it should take; None once that passes `budget`."""
    n, graph = chain.n_states, Graph(chain)
    count, component = graph.components(graph.everything())
    source, target = np.repeat(np.arange(n), np.diff(chain.indptr)), chain.columns
    within = (source != target) & (component[source] == component[target])
    pattern = sp.csr_array(chain.matrix(within), copy=True)
    pattern = pattern + pattern.T
    starts, neighbours = pattern.indptr.astype(np.int64), pattern.indices.astype(np.uint32)
    # A hub, such as the state after a repair, makes everything look close together. It goes last.
    degree = np.diff(starts)
    hubs = np.flatnonzero(degree > 8 * max(degree.mean(), 2))
    hubs = hubs[np.argsort(degree[hubs], kind="stable")]
    level, queue, order = np.full(n, -1), np.empty(n, np.int64), np.empty(n, np.int64)
    free, node, work = n - len(hubs), 0, float(len(hubs)) ** 3 / 3
    level[hubs], order[free:] = dissection.PLACED, hubs
    while node < n:
        free, node, more = dissection.dissect(starts, neighbours, level, queue, order, free, node, SLICE // 50)
        work += more
        if work > budget:
            return None, work
        pause()
    # With components upstream first, moves between them need no elimination.
    return (order if count == 1 else order[np.argsort(-component[order], kind="stable")]), work
