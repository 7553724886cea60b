"""What can be reached from where: components, end components and routes."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from mdpkit.arrays import Ints, Mask
from mdpkit.kernels import graphs
from mdpkit.model.rows import Rows


class Routes(NamedTuple):
    """The result of a search backward from some targets."""

    order: Ints  # the states that can reach a target, nearest first
    depth: Ints  # the least number of steps, or -1
    via: Ints  # a pair that may move one step closer, or -1

    @property
    def reached(self) -> Mask:
        return self.depth >= 0

    def steer(self, policy: Ints) -> Ints:
        """`policy`, changed to follow these routes wherever there is one."""
        return np.where(self.via >= 0, self.via, policy)


class EndComponents(NamedTuple):
    """The largest sets of states that a policy can stay in for ever while visiting all of each."""

    size: int  # how many there are
    label: Ints  # each state's component, or -1
    inner: Mask  # the pairs that stay within their component


class Graph:
    """The graph of a model. Where a method takes `allowed`, only those pairs may be used."""

    def __init__(self, rows: Rows) -> None:
        self.rows = rows

    @cached_property
    def owners(self) -> Ints:
        return self.rows.owners()

    @cached_property
    def loops(self) -> Mask:
        """The pairs that surely stay where they are."""
        rows = self.rows
        staying: Mask = (np.diff(rows.indptr) == 1) & (rows.columns[rows.indptr[:-1]] == self.owners)
        return staying

    @cached_property
    def _entering(self) -> tuple[Ints, Ints, Ints]:
        by_column = self.rows.matrix(np.ones(len(self.rows.probs), bool)).tocsc()
        return by_column.indptr.astype(np.int64), by_column.indices.astype(np.int64), self.owners

    def everything(self) -> Mask:
        return np.ones(self.rows.n_pairs, bool)

    def only(self, pairs: Ints) -> Mask:
        allowed = np.zeros(self.rows.n_pairs, bool)
        allowed[pairs] = True
        return allowed

    def having(self, pairs: Mask) -> Mask:
        """The states that own one of `pairs`."""
        return np.logical_or.reduceat(pairs, self.rows.first[:-1])

    def components(self, allowed: Mask) -> tuple[int, Ints]:
        """The strongly connected components. Moves never lead to a higher label."""
        from scipy.sparse.csgraph import connected_components

        rows, n = self.rows, self.rows.n_states
        starts, found = np.empty(n + 1, np.int64), np.empty(len(rows.columns), np.int32)
        graphs.successors(*rows.arrays[:3], allowed, np.full(n, -1), starts, found)
        pattern = sp.csr_array((np.ones(starts[-1]), found[: starts[-1]], starts.astype(np.int32)), (n, n))
        count, label = connected_components(pattern, connection="strong")
        return count, label.astype(np.int64)

    def routes(self, targets: Mask, allowed: Mask | None = None) -> Routes:
        n, seeds = self.rows.n_states, np.flatnonzero(targets)
        order, depth, via = np.empty(n, np.int64), targets.astype(np.int64) - 1, np.full(n, -1)
        order[: len(seeds)] = seeds
        allowed = self.everything() if allowed is None else allowed
        count = graphs.search_backward(*self._entering, allowed, order, len(seeds), depth, via)
        return Routes(order[:count], depth, via)

    def end_components(self, allowed: Mask | None = None) -> EndComponents:
        inner = self.everything() if allowed is None else allowed.copy()
        while True:
            count, label = self.components(inner)
            if count == 1 or not (leaving := inner & self._crossing(label)).any():
                break
            inner &= ~leaving
            self._cut_off_dead_ends(inner, spared=np.zeros(self.rows.n_states, bool))
        members = self.having(inner)
        used = np.bincount(label[members], minlength=count) > 0
        return EndComponents(int(used.sum()), np.where(members, np.cumsum(used)[label] - 1, -1), inner)

    def sure_routes(self, targets: Mask) -> tuple[Routes, Mask]:
        """Routes that reach `targets` with probability 1, and the pairs that keep this possible."""
        allowed = ~targets[self.owners]
        while True:
            routes = self.routes(targets, allowed)
            if not (doomed := allowed & ~routes.reached[self.owners]).any() and routes.reached.all():
                return routes, allowed
            before = allowed.sum()
            allowed &= ~doomed
            self._cut_off_dead_ends(allowed, spared=targets)
            if allowed.sum() == before:
                return routes, allowed

    def _crossing(self, label: Ints) -> Mask:
        rows = self.rows
        differs = label[rows.columns] != np.repeat(label, np.diff(rows.indptr[rows.first]))
        return np.logical_or.reduceat(differs, rows.indptr[:-1])

    def _cut_off_dead_ends(self, allowed: Mask, spared: Mask) -> None:
        """Doing this in one pass keeps a long chain from taking a round of components per state."""
        n = self.rows.n_states
        exits = np.bincount(self.owners[allowed & ~self.loops], minlength=n)
        stuck = np.flatnonzero((exits == 0) & ~spared)
        stack = np.empty(n, np.int64)
        stack[: len(stuck)] = stuck
        graphs.cut_off(*self._entering, allowed, exits, stack, len(stuck))
