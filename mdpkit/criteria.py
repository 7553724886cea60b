"""What it means for a policy to be best."""

from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from mdpkit.checks import number, whole_number
from mdpkit.errors import ModelError


@dataclass(frozen=True)
class Average:
    """The long-run average per step (the gain), which may differ from state to state."""


@dataclass(frozen=True)
class Discounted:
    """The expected sum with step t weighted by `discount ** t`, for 0 <= discount < 1."""

    discount: float

    def __post_init__(self) -> None:
        object.__setattr__(self, "discount", number("discount", self.discount, 0, 1))
        if self.discount == 1:
            raise ModelError(
                "discount must be below 1. Without discounting, use Total() for the sum "
                "or Average() for the average per step"
            )


@dataclass(frozen=True)
class FiniteHorizon:
    """The expected sum over `horizon` steps, plus `terminal[s]` for ending in state s.

    `terminal` is a cost or a reward, as the model's are: a number per state, or a mapping from some
    states to numbers. An infinite cost forbids ending there.
    """

    horizon: int
    discount: float = 1.0
    terminal: Any = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "horizon", whole_number("horizon", self.horizon))
        object.__setattr__(self, "discount", number("discount", self.discount, 0, 1))
        object.__setattr__(self, "terminal", _snapshot(self.terminal))

    def __repr__(self) -> str:
        terminal = "" if self.terminal is None else ", terminal=..."
        return f"FiniteHorizon({self.horizon}, discount={self.discount}{terminal})"


@dataclass(frozen=True)
class Total:
    """The expected sum over all time or, with a `goal`, until the goal is entered.

    `goal` is a label, a state, or several states. Only policies that reach it surely compete, and a
    state that has none gets the worst value: infinite cost, or minus infinite reward.
    """

    goal: Any = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "goal", _snapshot(self.goal))


Criterion = Average | Discounted | FiniteHorizon | Total


def _snapshot(value: Any) -> Any:
    """A copy that later changes to the caller's object do not reach."""
    if isinstance(value, Mapping):
        return dict(value)
    if isinstance(value, np.ndarray):
        return value.tolist()
    if isinstance(value, Iterable) and (iter(value) is value or not isinstance(value, Hashable)):
        return list(value)
    return value
