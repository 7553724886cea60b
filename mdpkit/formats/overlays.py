"""Tables that are filled by assignments with wildcards, the later one winning. Nothing is held densely."""

import math
from collections import defaultdict
from typing import Any

import numpy as np
import scipy.sparse as sp

from mdpkit.arrays import Floats, Ints, offsets
from mdpkit.checks import require_memory

Index = int | None  # None is the wildcard


class Chances:
    """A row of `width` chances for each [action, state]."""

    def __init__(self, n_actions: int, n_states: int, width: int) -> None:
        self.width, self.shape, self.used = width, (n_actions, n_states), False
        self._rows: list[tuple[Ints, Floats]] = [(np.zeros(0, np.int64), np.zeros(0))]
        self._row = np.zeros(self.shape, np.int64)  # which of `_rows` was last assigned here; -1 for the identity
        self._since = np.zeros(self.shape, np.int64)  # the single entries that came before it
        self._entries: list[tuple[int, int, int, float]] = []
        self._uniform: dict[float, int] = {}

    def set_row(self, action: Index, state: Index, values: Floats | float | None) -> None:
        """A whole row: given, constant, or with None that of the identity matrix."""
        number = -1
        if values is not None:
            number = self._uniform.setdefault(values, len(self._rows)) if isinstance(values, float) else len(self._rows)
        if number == len(self._rows):
            require_memory(80 * self.width * len(self._uniform), "these wildcards")
            row = np.broadcast_to(np.asarray(values), self.width)
            self._rows.append((np.flatnonzero(row), row[row != 0]))
        where = tuple(slice(None) if index is None else index for index in (action, state))
        self._row[where], self._since[where], self.used = number, len(self._entries), True

    def set_entry(self, action: Index, state: Index, column: int, value: float) -> None:
        self._entries.append((-1 if action is None else action, -1 if state is None else state, column, value))
        self.used = True

    def matrix(self) -> Any:
        """CSR, with the row of [action, state] at `action * n_states + state`."""
        base, entries = self._whole_rows(), self._single_entries()
        row, column, value = (np.r_[one, other][::-1] for one, other in zip(base, entries, strict=True))
        last = np.unique(row * self.width + column, return_index=True)[1]
        last = last[value[last] != 0]
        return sp.csr_array((value[last], (row[last], column[last])), shape=(math.prod(self.shape), self.width))

    def _whole_rows(self) -> tuple[Ints, Ints, Floats]:
        rows, which = [*self._rows, (np.zeros(1, np.int64), np.ones(1))], self._row.ravel()
        lengths = np.array([len(columns) for columns, _ in rows])
        row, within = spread(lengths[which])
        picks = offsets(lengths)[:-1][which[row]] + within
        columns, values = (np.concatenate(parts)[picks] for parts in zip(*rows, strict=True))
        return row, np.where(which[row] < 0, row % self.shape[1], columns), values

    def _single_entries(self) -> tuple[Ints, Ints, Floats]:
        table = np.array(self._entries).reshape(-1, 4)
        action, state, column = table[:, :3].astype(np.int64).T
        states = np.where(state < 0, self.shape[1], 1)
        entry, within = spread(np.where(action < 0, self.shape[0], 1) * states)
        row = (np.maximum(action, 0)[entry] + within // states[entry]) * self.shape[1]
        row += np.maximum(state, 0)[entry] + within % states[entry]
        live = entry >= self._since.ravel()[row]
        return row[live], column[entry[live]], table[entry[live], 3]


class Rules:
    """Numbers assigned to patterns of indices, looked up only at the points that matter."""

    def __init__(self) -> None:
        # For each set of positions that are not wildcards: {indices there: (when assigned, number)}.
        self._rules: dict[tuple[int, ...], dict[tuple[int, ...], tuple[int, float]]] = defaultdict(dict)
        self._clock = 0

    def set(self, pattern: tuple[Index, ...], value: float) -> None:
        self._clock += 1
        fixed = {position: index for position, index in enumerate(pattern) if index is not None}
        self._rules[tuple(fixed)][tuple(fixed.values())] = (self._clock, value)

    def uses(self, position: int) -> bool:
        return any(position in fixed for fixed in self._rules)

    def at(self, points: list[Ints], sizes: list[int]) -> Floats:
        latest, result = np.zeros((2, len(points[0])))
        for fixed, rules in self._rules.items():
            keys, asked = np.zeros(len(rules), np.int64), np.zeros(len(result), np.int64)
            for position, indices in zip(fixed, np.array(list(rules)).T, strict=True):
                keys, asked = keys * sizes[position] + indices, asked * sizes[position] + points[position]
            order = np.argsort(keys)
            found = order[np.minimum(np.searchsorted(keys[order], asked), len(keys) - 1)]
            times, values = np.array(list(rules.values()))[found].T
            wins = (keys[found] == asked) & (times > latest)
            latest[wins], result[wins] = times[wins], values[wins]
        return result


def spread(counts: Ints) -> tuple[Ints, Ints]:
    """Item i repeated `counts[i]` times, and 0, 1, ... within each run."""
    require_memory(160 * counts.sum(dtype=float), "the wildcards and keywords of this file, once expanded,")
    item = np.repeat(np.arange(len(counts)), counts)
    return item, np.arange(len(item)) - offsets(counts)[item]
