"""Random walks through a model."""

from mdpkit.arrays import Columns, Floats, Ints
from mdpkit.kernels.jit import kernel


@kernel()
def _draw(weights: Floats, begin: int, end: int, chance: float) -> int:
    pick = begin
    for k in range(begin, end):
        if weights[k] > 0:
            pick = k
            chance -= weights[k]
            if chance < 0:
                break
    return pick


@kernel()
def walk(
    first: Ints, indptr: Ints, columns: Columns, probs: Floats, weights: Floats, chances: Floats,
    states: Ints, pairs: Ints,
) -> None:  # fmt: skip
    """Walk from `states[0]`, using two uniform `chances` a step: one for the pair, one for the move."""
    for time in range(len(pairs)):
        state = states[time]
        pair = pairs[time] = _draw(weights, first[state], first[state + 1], chances[time, 0])
        states[time + 1] = columns[_draw(probs, indptr[pair], indptr[pair + 1], chances[time, 1])]
