"""Smaller models made from the rows of a larger one."""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from mdpkit.arrays import Floats, Ints, offsets
from mdpkit.kernels import bellman, threads
from mdpkit.model.rows import Rows


def select(rows: Rows, pairs: Ints, first: Ints | None = None) -> Rows:
    """A compact copy of some rows. Without `first` there is one for each state: a Markov chain."""
    first = np.arange(len(pairs) + 1) if first is None else first
    starts = np.empty(len(pairs) + 1, np.int64)
    bellman.row_starts(rows.indptr, pairs, starts)
    columns, probs = np.empty(starts[-1], np.uint32), np.empty(starts[-1])
    blocks = threads.split(first, starts)
    threads.run(bellman.copy_rows, blocks, *rows.arrays[1:], pairs, starts, columns, probs, first)
    return Rows(first, starts, columns, probs, rows.longest, rows.roundings)


def renumber(rows: Rows, numbers: Ints) -> Rows:
    """Send each move to `numbers[next state]`, merging those that meet. `rows` must be a private copy."""
    matrix = replace(rows, columns=numbers.astype(np.uint32)[rows.columns]).matrix()
    matrix.sum_duplicates()
    merged = matrix.nnz < len(rows.probs)
    return Rows.of(rows.first, matrix, rows.roundings + 3 * rows.longest * merged)


def in_order(rows: Rows, order: Ints) -> tuple[Rows, Ints]:
    """A copy with the states in `order`, and the origin of each pair. Its columns do not ascend."""
    counts, numbers = np.diff(rows.first)[order], np.empty(rows.n_states, np.uint32)
    first, numbers[order] = offsets(counts), np.arange(rows.n_states)
    pairs = np.repeat(rows.first[order] - first[:-1], counts) + np.arange(rows.n_pairs)
    copy = select(rows, pairs, first)
    return replace(copy, columns=numbers.take(copy.columns)), pairs


def mix(rows: Rows, weights: Floats) -> Rows:
    """The Markov chain of a policy that takes each pair with the chance `weights`."""
    used = np.flatnonzero(weights)
    if len(used) == rows.n_states:
        return select(rows, used)
    starts = np.searchsorted(used, rows.first)
    chain = sp.csr_array((weights[used], used, starts), shape=(rows.n_states, rows.n_pairs)) @ rows.matrix()
    chain.sort_indices()
    roundings = 2 * rows.longest + 3 * int(np.diff(starts).max())
    return Rows.of(np.arange(rows.n_states + 1), chain, rows.roundings + roundings)


def cheapest(rows: Rows, amounts: Floats) -> tuple[Floats, Ints]:
    """Each state's least amount, and the first pair that has it."""
    least, choice = np.empty(rows.n_states), np.empty(rows.n_states, np.int64)
    bellman.cheapest(rows.first, amounts, least, choice)
    return least, choice
