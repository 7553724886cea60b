"""Per-action matrices, as pymdptoolbox has them, rearranged into pairs."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import scipy.sparse as sp

from mdpkit.arrays import Floats, Ints
from mdpkit.errors import ModelError
from mdpkit.model.convert import csr, expected, floats


class Stack:
    """The matrices P[a], and the available pairs in state order."""

    def __init__(self, matrices: Any, available: Any) -> None:
        blocks = _blocks(matrices, "P")
        self.n_states, self.n_actions = blocks[0].shape[0], len(blocks)
        for action, block in enumerate(blocks):
            if block.shape != (self.n_states, self.n_states):
                raise ModelError(
                    f"P[{action}] has shape {block.shape}, not {(self.n_states, self.n_states)}. P is indexed "
                    "[action][state, next state]; for an array Q[state, action, next state], "
                    "pass Q.transpose(1, 0, 2)"
                )
        self.state, self.action = self._pairs(available)
        self.transitions = self._by_pair(blocks)

    def _pairs(self, available: Any) -> tuple[Ints, Ints]:
        shape = (self.n_states, self.n_actions)
        mask = np.ones(shape) if available is None else floats(available, "available")
        if mask.shape != shape or not np.isin(mask, (0, 1)).all():
            raise ModelError(f"available must hold True or False for each [state, action], shape {shape}")
        state, action = np.nonzero(mask)
        return state, action

    def _by_pair(self, blocks: list[Any]) -> Any:
        return sp.vstack(blocks, format="csr")[self.action * self.n_states + self.state]

    def amounts(self, given: Any, what: str) -> Floats:
        """One number per pair from C[s], C[s, a] or C[a][s, t]."""
        n, m = self.n_states, self.n_actions
        if not _holds_matrices(given) and not (m == 1 < n and _shape(given, what) == (n, n)):
            table = floats(given, what)
            if table.shape == (n,):
                return table[self.state]
            if table.shape == (n, m):
                return table[self.state, self.action]
            shape = table.shape
        else:
            blocks = _blocks(given, what)
            if len(blocks) == m and all(block.shape == (n, n) for block in blocks):
                return expected(self.transitions, self._by_pair(blocks))
            shape = (len(blocks), *blocks[-1].shape)
        raise ModelError(
            f"{what} has shape {shape}, but must be [state] {(n,)}, [state, action] {(n, m)} "
            f"or [action][state, next state] {(m, n, n)}"
        )


def _shape(given: Any, what: str) -> tuple[int, ...]:
    return tuple((given if hasattr(given, "shape") else floats(given, what)).shape)


def _holds_matrices(given: Any) -> bool:
    if getattr(given, "ndim", 1) > 1 or not isinstance(given, list | tuple | np.ndarray):
        return getattr(given, "ndim", 0) == 3
    return np.iterable(given) and len(given) > 0 and len(_shape(given[0], "each matrix")) == 2


def _blocks(given: Any, what: str) -> list[Any]:
    if isinstance(given, Iterable) and iter(given) is given:
        given = list(given)
    if _holds_matrices(given) and len(given):
        return [csr(block, f"{what}[{action}]") for action, block in enumerate(given)]
    return [csr(given, what)]  # a lone matrix is a chain with one action
