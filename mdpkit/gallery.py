"""Example models, as used by the docs, the tests and the benchmarks.

>>> import mdpkit as mk
>>> mk.gallery.queue(100)
<MDP: 100 states, 4 actions, 400 pairs, 1,094 transitions, costs>
"""

from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp

from mdpkit.arrays import Array, offsets
from mdpkit.checks import number, require_memory, whole_number
from mdpkit.errors import ModelError
from mdpkit.model.mdp import MDP

__all__ = ["example", "forest", "garnet", "grid", "inventory", "machine_replacement", "queue", "tandem"]


def example(name: str) -> Path:
    """The path of a model file that ships with mdpkit: "machine.csv", "channel.drn" or "fishery.mdp"."""
    known = {path.name: path for path in sorted(Path(__file__).with_name("examples").iterdir())}
    if name not in known:
        raise ModelError(f"there is no example {name!r}; there are {', '.join(known)}")
    return known[name]


def forest(n_states: int = 3, fire: float = 0.1, keep: float = 4.0, harvest: float = 2.0) -> MDP:
    """Cut a forest for its wood or let it age, while a fire may reset it. The state is its age; rewards.

    The oldest forest earns `keep` a step if left and `harvest` if cut. A younger one earns 1 if cut.
    """
    age, cut = _pairs(n := whole_number("n_states", n_states, 2), 2)
    reset = np.where(cut, 1.0, number("fire", fire, 0, 1))
    rewards = np.where(age == n - 1, np.where(cut, harvest, keep), cut * (age > 0))
    moves = [(0 * age, reset), (np.minimum(age + 1, n - 1), 1 - reset)]
    return _model(age, cut, moves, rewards=rewards, actions=["wait", "cut"])


def machine_replacement(n_states: int = 10, wear: float = 0.3, price: float = 8.0) -> MDP:
    """Run a machine, at a cost equal to its wear, or buy a new one. Metric: "replacements"."""
    level, new = _pairs(n := whole_number("n_states", n_states, 2), 2)
    running, wear = level * (1 - new), number("wear", wear, 0, 1)
    moves = [(running, 1 - wear), (np.minimum(running + 1, n - 1), wear)]
    details = {"actions": ["keep", "replace"], "metrics": {"replacements": new}}
    return _model(level, new, moves, costs=running + price * new, **details)


def garnet(n_states: int = 100_000, n_actions: int = 8, branching: int = 10, seed: int = 0) -> MDP:
    """A random model that mixes fast: each pair has `branching` random successors and a reward in [0, 1)."""
    width = whole_number("branching", branching, 1)
    state, action = _pairs(whole_number("n_states", n_states, 1), whole_number("n_actions", n_actions, 1), width)
    random = np.random.default_rng(seed)
    columns = random.integers(n_states, size=(len(state), width))
    matrix = _matrix(columns, random.dirichlet(np.ones(width), len(state)), n_states)
    return MDP.from_pairs(state, action, matrix, rewards=random.random(len(state)))


def queue(n_states: int = 20_000, arrivals: float = 0.95) -> MDP:
    """Choose the service rate of a queue, paying for waiting and for speed. It mixes slowly.

    Actions are named by their rate. Metrics: "length" and "energy".
    """
    rates = [0.4, 0.6, 0.8, 1.0]
    length, action = _pairs(n := whole_number("n_states", n_states, 1), len(rates))
    rate, clock = np.take(rates, action), 1 + number("arrivals", arrivals, 0)
    up, down = np.minimum(length + 1, n - 1), np.maximum(length - 1, 0)
    moves = [(up, arrivals / clock), (down, rate / clock), (length, (1 - rate) / clock)]
    metrics = {"length": length, "energy": rate**2}
    return _model(length, action, moves, costs=0.01 * length + rate**2, actions=rates, metrics=metrics)


def tandem(size: int = 200, arrivals: float = 0.8) -> MDP:
    """Two queues in series, of `size` levels each. A full second queue blocks the first.

    State `first * size + second` holds those lengths; an action is the two service rates.
    """
    rates = [(0.5, 0.5), (0.5, 1.0), (1.0, 0.5), (1.0, 1.0)]
    state, action = _pairs(whole_number("size", size, 1) ** 2, len(rates))
    (first, second), (one, two) = np.divmod(state, size), np.array(rates)[action].T
    clock = 2 + number("arrivals", arrivals, 0)
    moves = [
        (state + size * (first < size - 1), arrivals / clock),
        (state - (size - 1) * ((first > 0) & (second < size - 1)), one / clock),
        (state - (second > 0), two / clock),
        (state, (2 - one - two) / clock),
    ]
    return _model(state, action, moves, costs=0.1 * first + 0.15 * second + one**2 + two**2, actions=rates)


def grid(size: int = 300) -> MDP:
    """Walk a slippery square to the corner labelled "goal", at a cost of 1 a step.

    State `row * size + column`. A move goes as meant with chance 0.8, and to either side with 0.1.
    """
    state, action = _pairs(whole_number("size", size, 1) ** 2, 4)
    (row, column), goal = np.divmod(state, size), size * size - 1

    def going(heading: Array) -> Array:
        down, right = np.array([(-1, 0), (0, -1), (1, 0), (0, 1)])[heading % 4].T
        moved = np.clip(row + down, 0, size - 1) * size + np.clip(column + right, 0, size - 1)
        return np.where(state == goal, goal, moved)

    moves = [(going(action), 0.8), (going(action + 1), 0.1), (going(action - 1), 0.1)]
    details = {"actions": ["up", "left", "down", "right"], "labels": {"goal": [goal]}}
    return _model(state, action, moves, costs=state != goal, **details)


def inventory(n_states: int = 1000, orders: int = 100, demands: int = 50) -> MDP:
    """Order stock, at a fixed charge plus a price, against random demand. Unmet demand is lost.

    The state is the stock and the action the order, limited by the free room. Metric: "shortage".
    """
    demand = np.arange(whole_number("demands", demands, 1))
    stock, order = _pairs(whole_number("n_states", n_states, 1), whole_number("orders", orders, 1), demands)
    stock, order = stock[stock + order < n_states], order[stock + order < n_states]
    chances = (demand + 1.0) ** 2 * np.exp(-demand / 6)
    chances /= chances.sum()
    balance = (stock + order)[:, None] - demand
    left, shortage = np.maximum(balance, 0), np.maximum(-balance, 0) @ chances
    costs = 20 * (order > 0) + order + 0.1 * (left @ chances) + 5 * shortage
    matrix = _matrix(left, np.broadcast_to(chances, left.shape), n_states)
    return MDP.from_pairs(stock, order, matrix, costs=costs, metrics={"shortage": shortage})


def _pairs(n_states: int, n_actions: int, width: int = 4) -> tuple[Array, Array]:
    require_memory(48 * n_states * n_actions * width, f"a model of {n_states:,} states")
    return np.divmod(np.arange(n_states * n_actions), n_actions)


def _matrix(columns: Array, chances: Array, n_states: int) -> Any:
    starts = offsets(np.full(len(columns), columns.shape[1]))
    return sp.csr_array((chances.ravel(), columns.ravel(), starts), shape=(len(columns), n_states))


def _model(state: Array, action: Array, moves: list[tuple[Any, Any]], **keywords: Any) -> MDP:
    """A model from (next state, chance) moves, each given for all pairs at once."""
    columns = np.column_stack([to for to, _ in moves])
    chances = np.column_stack([np.broadcast_to(chance, state.shape) for _, chance in moves])
    return MDP.from_pairs(state, action, _matrix(columns, chances, int(state[-1]) + 1), **keywords)
