"""Find the states and pairs of a model that is given as functions."""

from array import array
from collections.abc import Callable, Hashable, Iterable, Mapping
from typing import Any

import numpy as np
import scipy.sparse as sp

from mdpkit.errors import ModelError
from mdpkit.model.convert import weighted_means

Actions = Callable[[Any], Iterable[Hashable]]
Step = Callable[[Any, Any], Iterable[tuple[float, Hashable, float]]]


class Exploration:
    """Breadth-first search, numbering states and actions as they are first seen."""

    def __init__(self, initial: Iterable[Hashable], actions: Actions, step: Step, max_states: int) -> None:
        self.max_states = max_states
        self.states: list[Hashable] = []
        self.actions: dict[Hashable, int] = {}
        self._numbers: dict[Hashable, int] = {}
        self._state, self._action, self._columns = array("q"), array("q"), array("q")
        self._indptr, self._probs, self._amounts = array("q", [0]), array("d"), array("d")
        try:
            for state in [initial] if isinstance(initial, str) else initial:
                self._number(state)
        except TypeError as error:
            raise ModelError(f"initial_states must be a list of hashable states: {error}") from None
        self.initial = list(self.states)
        if not self.initial:
            raise ModelError("initial_states is empty")
        for number, state in enumerate(self.states):  # the list grows as we go
            for action in _offered(actions, state):
                self._add_pair(number, action, step(state, action))

    def _number(self, state: Hashable) -> int:
        number = self._numbers.setdefault(state, len(self.states))
        if number == len(self.states):
            if number == self.max_states:
                raise ModelError(
                    f"more than max_states={self.max_states:,} states are reachable (the latest is {state!r}). "
                    "Bound whatever keeps growing, or raise max_states"
                )
            self.states.append(state)
        return number

    def _add_pair(self, state: int, action: Hashable, outcomes: Any) -> None:
        # A generator runs here, outside the try, so that errors in the user's code stay their own.
        outcomes = list(outcomes) if isinstance(outcomes, Iterable) else outcomes
        try:
            self._action.append(self.actions.setdefault(action, len(self.actions)))
            for probability, successor, amount in outcomes:
                if probability != 0:
                    self._probs.append(probability)
                    self._amounts.append(amount)
                    self._columns.append(self._number(successor))
        except ModelError:
            raise
        except (TypeError, ValueError) as error:
            raise ModelError(
                f"step({self.states[state]!r}, {action!r}) must give (probability, next_state, cost) triples, "
                f"with hashable states and actions: {error}"
            ) from None
        self._state.append(state)
        self._indptr.append(len(self._probs))

    def pairs(self) -> tuple[Any, Any, Any, Any]:
        """State indices, action indices, transitions and the expected amount of each pair."""
        indptr, probs, count = np.array(self._indptr), np.array(self._probs), len(self._state)
        matrix = sp.csr_array((probs, np.array(self._columns), indptr), shape=(count, len(self.states)))
        rows = np.repeat(np.arange(count), np.diff(indptr))
        amounts = weighted_means(rows, probs, np.array(self._amounts), count)
        return np.array(self._state), np.array(self._action), matrix, amounts

    def measure(self, metrics: Mapping[str, Callable[[Any, Any], float]]) -> dict[str, list[float]]:
        """Each metric function's value on each pair."""
        actions = list(self.actions)
        pairs = [(self.states[s], actions[a]) for s, a in zip(self._state, self._action, strict=True)]
        return {name: [metric(*pair) for pair in pairs] for name, metric in metrics.items()}


def _offered(actions: Actions, state: Hashable) -> Iterable[Hashable]:
    offered = actions(state)
    if isinstance(offered, str) or not isinstance(offered, Iterable):
        raise ModelError(f"actions({state!r}) must give a list of actions, not {offered!r}")
    return offered


def gymnasium_step(env: Any) -> tuple[list[Hashable], Actions, Step, dict[Hashable, float] | None]:
    """States, actions, step function and initial distribution of a toy-text environment."""
    inner = getattr(env, "unwrapped", env)
    table = getattr(inner, "P", None)
    if not isinstance(table, Mapping):
        raise ModelError(f"{env} has no transition table `P`, as FrozenLake, CliffWalking and Taxi have")
    if getattr(inner, "fickle_passenger", False):
        raise ModelError("Taxi's transition table leaves out fickle_passenger, so it cannot be solved from it")

    def actions(state: Any) -> Iterable[Hashable]:
        return [0] if state == "terminated" else sorted(map(int, table[state]))

    def step(state: Any, action: Any) -> Iterable[tuple[float, Hashable, float]]:
        if state == "terminated":
            return [(1.0, state, 0.0)]
        return [(p, "terminated" if ends else int(to), r) for p, to, r, ends in table[state][action]]

    start = getattr(inner, "initial_state_distrib", None)
    states: list[Hashable] = [*sorted(map(int, table)), "terminated"]
    return states, actions, step, None if start is None else dict(enumerate(start))
