"""The Bellman operator. Indices are cast to unsigned, which spares numba's check for negative ones."""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic
from numpy import uint64

from mdpkit.arrays import ROUNDOFF, Columns, Floats, Ints
from mdpkit.kernels.jit import kernel

ONE, TWO = uint64(1), uint64(2)
FUSED = {"contract"}  # multiply-adds round less, never more
STREAM = uint64(256)  # entries that reading runs ahead
LONG_ROW = uint64(16)
TIE = 8 * ROUNDOFF  # an action must win by this share to replace the one in place
UNDERFLOW = 1e-310
AHEAD = uint64(8)  # states between asking memory for a row and needing it


def _prefetch_hint(_: Any, array: Any, index: Any) -> Any:
    def generate(context: Any, builder: Any, _: Any, arguments: Any) -> None:
        address = builder.gep(context.make_array(array)(context, builder, arguments[0]).data, [arguments[1]])
        pointer, word = ir.IntType(8).as_pointer(), ir.IntType(32)
        kind = ir.FunctionType(ir.VoidType(), [pointer, word, word, word])
        hint = builder.module.declare_intrinsic("llvm.prefetch", [pointer], kind)
        builder.call(hint, [builder.bitcast(address, pointer), word(0), word(3), word(1)])

    return types.void(array, index), generate


_prefetch = intrinsic(_prefetch_hint)


@kernel(inline="always")
def _request(indptr: Ints, columns: Columns, probs: Floats, pair: int) -> None:
    """Start loading a row. The processor cannot foresee which rows a policy picks."""
    start, last = indptr[uint64(pair)], indptr[uint64(pair) + ONE] - 1
    _prefetch(columns, start)
    _prefetch(columns, last)
    _prefetch(probs, start)
    _prefetch(probs, (start + last) >> 1)
    _prefetch(probs, last)


@kernel(fastmath={"reassoc", "contract"})
def _run_product(probs: Floats, start: uint64, values: Floats, column: uint64, length: uint64) -> float:
    total = 0.0
    for k in range(length):
        total += probs[start + uint64(k)] * values[column + uint64(k)]
    return total


@kernel(inline="always")
def _expect(indptr: Ints, columns: Columns, probs: Floats, pair: int, values: Floats) -> float:
    start, end = uint64(indptr[uint64(pair)]), uint64(indptr[uint64(pair) + ONE])
    if end - start >= LONG_ROW and uint64(columns[end - ONE] - columns[start]) == end - start - ONE:
        return _run_product(probs, start, values, uint64(columns[start]), end - start)  # vectorises
    _prefetch(probs, start + STREAM)
    _prefetch(columns, start + STREAM)
    even, odd = 0.0, 0.0  # two sums wait for each other less than one waits for itself
    while start + ONE < end:
        even += probs[start] * values[columns[start]]
        odd += probs[start + ONE] * values[columns[start + ONE]]
        start += TWO
    if start < end:
        even += probs[start] * values[columns[start]]
    return even + odd


@kernel(fastmath=FUSED)
def sweep(
    first: Ints, indptr: Ints, columns: Columns, probs: Floats, costs: Floats, discount: float, tie: float,
    values: Floats, image: Floats, policy: Ints, floors: Floats, begin: int, end: int,
) -> tuple[float, float, int]:  # fmt: skip
    """Set `image` to the best cost-to-go of each state, `policy` to a pair within `tie` of it, and any `floors`
    to every pair's. Returns the range of image - values, and how many states changed their pair.
    """
    low, high, changes = np.inf, -np.inf, 0
    for state in range(uint64(begin), uint64(end)):
        held = choice = policy[state]
        best = chosen = kept = np.inf
        for pair in range(first[state], first[state + ONE]):
            q = costs[uint64(pair)] + discount * _expect(indptr, columns, probs, pair, values)
            if len(floors):
                floors[uint64(pair)] = q
            wins = chosen > q + tie + TIE * abs(q)
            choice, chosen = pair if wins else choice, q if wins else chosen
            best, kept = q if q < best else best, q if pair == held else kept
        changed = kept > best + tie + TIE * abs(best)
        policy[state], image[state] = choice if changed else held, best
        changes += changed
        low, high = min(low, best - values[state]), max(high, best - values[state])
    return low, high, changes


@kernel(fastmath=FUSED)
def sweep_lazily(
    first: Ints, indptr: Ints, columns: Columns, probs: Floats, costs: Floats, discount: float, tie: float,
    values: Floats, image: Floats, policy: Ints, floors: Floats, drift: float, lag: float, begin: int, end: int,
) -> tuple[float, float, int]:  # fmt: skip
    """Like `sweep`, but a pair is read only if it may win: `floors + drift` are lower bounds on the costs-to-go.

    `lag` guesses how far they trail, to know which rows to ask for ahead of time.
    """
    low, high, changes = np.inf, -np.inf, 0
    for state in range(uint64(begin), uint64(end)):
        if state + AHEAD < uint64(end):
            bar = floors[uint64(policy[state + AHEAD])] + lag
            for pair in range(first[state + AHEAD], first[state + AHEAD + ONE]):
                if floors[uint64(pair)] <= bar:
                    _request(indptr, columns, probs, pair)
        held = choice = policy[state]
        best = chosen = costs[uint64(held)] + discount * _expect(indptr, columns, probs, held, values)
        kept, floors[uint64(held)] = best, np.inf
        for pair in range(first[state], first[state + ONE]):
            if floors[uint64(pair)] + drift < best:
                q = costs[uint64(pair)] + discount * _expect(indptr, columns, probs, pair, values)
                floors[uint64(pair)], best = q - drift, min(best, q)
                if chosen > q + tie + TIE * abs(q):
                    choice, chosen = pair, q
        floors[uint64(held)], policy[state], image[state] = kept - drift, choice, best
        changes += choice != held
        low, high = min(low, best - values[state]), max(high, best - values[state])
    return low, high, changes


@kernel()
def extent(values: Floats) -> tuple[float, float]:
    """The least and the greatest entry, in one pass and with little overhead; infinite if one is NaN."""
    low, high, broken = np.inf, -np.inf, False
    for value in values:
        low, high, broken = min(low, value), max(high, value), broken | (value != value)
    return (-np.inf, np.inf) if broken else (low, high)


@kernel(fastmath=FUSED)
def relax(
    first: Ints, indptr: Ints, columns: Columns, probs: Floats, costs: Floats, discount: float,
    step: float, shift: float, values: Floats, result: Floats, begin: int, end: int,
) -> tuple[float, float]:  # fmt: skip
    """Move each value `step` of the way to its image, less `shift`. Returns the range of image - values."""
    low, high, chain = np.inf, -np.inf, len(first) == len(indptr)
    for state in range(uint64(begin), uint64(end)):
        if chain:
            best = costs[state] + discount * _expect(indptr, columns, probs, state, values)
        else:
            best = np.inf
            for pair in range(uint64(first[state]), uint64(first[state + ONE])):
                best = min(best, costs[pair] + discount * _expect(indptr, columns, probs, pair, values))
        change = best - values[state]
        result[state] = values[state] + step * change - shift
        low, high = min(low, change), max(high, change)
    return low, high


@kernel()
def relax_repeatedly(
    first: Ints, indptr: Ints, columns: Columns, probs: Floats, costs: Floats, discount: float,
    step: float, centring: float, values: Floats, spare: Floats, count: int, target: float,
) -> tuple[int, float]:  # fmt: skip
    """Up to `count` calls of `relax` in place, for models too small to be worth a call from Python each.

    Returns the sweeps done, and the spread of the last changes.
    """
    done, spread, n = 0, np.inf, len(values)
    while done < count and spread > target:
        shift = centring * values[0]
        low, high = relax(first, indptr, columns, probs, costs, discount, step, shift, values, spare, n - n, n)
        values, spare, done, spread = spare, values, done + 1, high - low
    if done % 2:
        for state in range(n):
            spare[state] = values[state]
    return done, spread


@kernel(fastmath=FUSED)
def gauss_seidel(
    first: Ints, indptr: Ints, columns: Columns, probs: Floats, costs: Floats, discount: float,
    values: Floats, order: Ints, policy: Ints, improve: bool, settled: float,
) -> int:  # fmt: skip
    """Update the states in `order` in place, each solved for its own self-loop: by `policy`, or improving it.

    Returns how many come before the first that changes by more than `settled`.
    """
    calm = len(order)
    for position in range(len(order)):
        state, best = uint64(order[position]), np.inf
        choice = policy[state]
        for pair in range(first[state] if improve else choice, first[state + ONE] if improve else choice + 1):
            total, stay = 0.0, 0.0
            for k in range(uint64(indptr[uint64(pair)]), uint64(indptr[uint64(pair) + ONE])):
                if columns[k] == state:
                    stay = probs[k]
                else:
                    total += probs[k] * values[columns[k]]
            q = costs[uint64(pair)] + discount * total
            if stay > 0:
                q = q / (1 - discount * stay) if discount * stay < 1 else np.inf
            best, choice = q if q < best else best, pair if q < best else choice
        if best < np.inf:
            calm = min(calm, position) if abs(best - values[state]) > settled else calm
            values[state], policy[state] = best, choice
    return calm


@kernel()
def residuals(
    first: Ints, indptr: Ints, columns: Columns, probs: Floats, costs: Floats, discount: float,
    roundings: int, coarse: Floats, fine: Floats, result: Floats, error: Floats, begin: int, end: int,
) -> None:  # fmt: skip
    """Each pair's cost-to-go less its state's value, for values `coarse + fine`, and a bound on its error.

    Working with differences between neighbours keeps the error at the size of the costs, however large
    the values are.
    """
    for state in range(uint64(begin), uint64(end)):
        lost = (1 - discount) * (coarse[state] + fine[state])
        for pair in range(uint64(first[state]), uint64(first[state + ONE])):
            total, size, exact = 0.0, 0.0, costs[pair] == 0 and (discount == 1 or coarse[state] == 0)
            for k in range(uint64(indptr[pair]), uint64(indptr[pair + ONE])):
                large, small = coarse[columns[k]] - coarse[state], fine[columns[k]] - fine[state]
                total += probs[k] * (large + small)
                size += probs[k] * (abs(large) + abs(small))
                exact &= (large == 0) & (small == 0)  # size cannot tell: it may underflow
            result[pair] = costs[pair] + discount * total - lost
            size = abs(costs[pair]) + discount * size + abs(lost)
            operations = 3 * (indptr[pair + ONE] - indptr[pair]) + roundings + 12
            error[pair] = operations * ROUNDOFF * size + (0.0 if exact else UNDERFLOW)


@kernel()
def cheapest(first: Ints, amounts: Floats, least: Floats, choice: Ints) -> None:
    """Each state's least amount, and the first pair that has it."""
    for state in range(len(least)):
        best, pick = np.inf, first[state]
        for pair in range(first[state], first[state + 1]):
            amount = amounts[uint64(pair)]
            pick = pair if amount < best else pick
            best = min(best, amount)
        least[state], choice[state] = best, pick


@kernel()
def row_starts(indptr: Ints, pairs: Ints, starts: Ints) -> None:
    """The row pointers of a matrix made of the rows `pairs`."""
    starts[0] = total = 0
    for row in range(len(pairs)):
        total += indptr[uint64(pairs[row]) + ONE] - indptr[uint64(pairs[row])]
        starts[row + 1] = total


@kernel()
def copy_rows(
    indptr: Ints, columns: Columns, probs: Floats, pairs: Ints, starts: Ints,
    new_columns: Columns, new_probs: Floats, first: Ints, begin: int, end: int,
) -> None:  # fmt: skip
    for row in range(uint64(first[begin]), uint64(first[end])):
        _request(indptr, columns, probs, pairs[min(row + AHEAD, uint64(len(pairs) - 1))])
        source = uint64(indptr[uint64(pairs[row])])
        for k in range(uint64(starts[row]), uint64(starts[row + ONE])):
            new_columns[k], new_probs[k] = columns[source], probs[source]
            source += ONE
