"""Searches on the graph of a model, restricted to its `allowed` pairs."""

from numpy import uint64

from mdpkit.arrays import Array, Columns, Ints, Mask
from mdpkit.kernels.jit import kernel


@kernel()
def successors(
    first: Ints, indptr: Ints, columns: Columns, allowed: Mask, seen: Ints, starts: Ints, found: Array
) -> None:
    """Fill a CSR pattern with each state's distinct successors. `seen` starts at -1."""
    starts[0] = total = 0
    for state in range(len(seen)):
        seen[state] = state
        for pair in range(first[state], first[state + 1]):
            if allowed[pair]:
                for k in range(uint64(indptr[pair]), uint64(indptr[pair + 1])):
                    if seen[columns[k]] != state:
                        seen[columns[k]] = state
                        found[total] = columns[k]
                        total += 1
        starts[state + 1] = total


@kernel()
def search_backward(
    starts: Ints, entering: Ints, owners: Ints, allowed: Mask, order: Ints, count: int, depth: Ints, via: Ints
) -> int:
    """Extend `order[:count]` breadth first with the states that can reach them; `depth` is -1 until then.

    `via` gets a pair that may move each such state one level closer. Returns the new count.
    """
    head = 0
    while head < count:
        target = order[head]
        head += 1
        for k in range(uint64(starts[target]), uint64(starts[target + 1])):
            pair = uint64(entering[k])
            state = uint64(owners[pair])
            if depth[state] < 0 and allowed[pair]:
                depth[state], via[state], order[count] = depth[target] + 1, entering[k], owners[pair]
                count += 1
    return count


@kernel()
def cut_off(starts: Ints, entering: Ints, owners: Ints, allowed: Mask, exits: Ints, stack: Ints, count: int) -> None:
    """Forbid the pairs that lead from other states into `stack[:count]`.

    `exits` counts each state's allowed pairs that move; a state that loses its last is cut off in turn.
    """
    while count:
        count -= 1
        target = stack[count]
        for k in range(starts[target], starts[target + 1]):
            pair = entering[k]
            state = owners[pair]
            if allowed[pair] and state != target:
                allowed[pair] = False
                exits[state] -= 1
                if exits[state] == 0:
                    stack[count] = state
                    count += 1
