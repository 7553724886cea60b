"""Policy iteration in one call, for discounted models so small that Python's overhead is all the cost."""

from mdpkit.arrays import Columns, Floats, Ints
from mdpkit.kernels.jit import kernel


@kernel()
def improve(
    first: Ints, indptr: Ints, columns: Columns, probs: Floats, costs: Floats, discount: float,
    values: Floats, policy: Ints, matrix: Floats, most: int,
) -> int:  # fmt: skip
    """Improve and evaluate `policy` until it settles, at most `most` times. Returns how many.

    `matrix` is scratch space, (states, states). This proves nothing: it only finds a start.
    """
    n = len(values)
    for done in range(most):
        changed = done == 0
        for state in range(n):
            best, choice, kept = 0.0, -1, 0.0
            for pair in range(first[state], first[state + 1]):
                q = costs[pair]
                for k in range(indptr[pair], indptr[pair + 1]):
                    q += discount * probs[k] * values[columns[k]]
                if choice < 0 or q < best - 1e-12 * abs(best):
                    best, choice = q, pair
                kept = q if pair == policy[state] else kept
            if best < kept - 1e-12 * abs(kept):
                policy[state], changed = choice, True
        if not changed:
            return done
        for state in range(n):
            pair = policy[state]
            values[state] = costs[pair]
            for column in range(n):
                matrix[state, column] = column == state
            for k in range(indptr[pair], indptr[pair + 1]):
                matrix[state, columns[k]] -= discount * probs[k]
            for earlier in range(state):  # the diagonal dominates, so no pivoting is needed
                factor = matrix[state, earlier] / matrix[earlier, earlier]
                values[state] -= factor * values[earlier]
                for column in range(earlier + 1, n):
                    matrix[state, column] -= factor * matrix[earlier, column]
        for state in range(n - 1, -1, -1):
            for column in range(state + 1, n):
                values[state] -= matrix[state, column] * values[column]
            values[state] /= matrix[state, state]
    return most
