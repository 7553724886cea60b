"""What one call of `solve` may spend, and how close it must get."""

from __future__ import annotations

import math
import time
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from mdpkit.arrays import Array, Floats, in_parts

Callback = Callable[[int, float], object]
TINY = 1e-300


class Exhausted(Exception):
    """The iterations or the time ran out."""


@dataclass(slots=True)
class Answer:
    """A result in the solvers' own terms: costs, and a pair per state."""

    value: Floats
    lower: Floats
    upper: Floats
    policy: Array
    bias: Floats | None = None


@dataclass(frozen=True, slots=True)
class Tolerance:
    rtol: float
    atol: float

    def excess(self, answer: Answer) -> float:
        """The worst ratio of a state's gap to the gap allowed there: at most 1 when the answer will do."""
        return max(self._excess(*part) for part in in_parts(answer.value, answer.lower, answer.upper))

    def _excess(self, value: Floats, lower: Floats, upper: Floats) -> float:
        ratios = (upper - lower) / (self.atol + TINY + self.rtol * np.abs(value))
        worst = float(ratios.max())
        if math.isnan(worst):
            worst = float(np.where(upper == lower, 0.0, ratios).max())
        return math.inf if math.isnan(worst) else worst

    def scaled(self, factor: float) -> Tolerance:
        return Tolerance(self.rtol * factor, self.atol * factor)


class Run:
    """Counts iterations, watches the clock and reports progress. No choice of method looks at the clock."""

    def __init__(self, method: str, most: float, seconds: float | None, callback: Callback | None) -> None:
        self.method = self.finished_by = method
        self.most, self.seconds, self.callback = most, seconds, callback
        self.deadline = math.inf if seconds is None else time.monotonic() + seconds
        self.iterations = 0
        self.trouble: str | None = None  # why the work ended early

    def aside(self) -> Run:
        """A run for a side question. It shares the deadline, but not the method or the count."""
        other = Run("auto", 10_000, self.seconds, None)
        other.deadline = self.deadline
        return other

    def pause(self) -> None:
        if time.monotonic() > self.deadline:
            self.trouble = f"the time limit of {self.seconds:g} s passed"
            raise Exhausted

    def require_iteration(self) -> None:
        if self.iterations >= self.most:
            self.trouble = f"the limit of {self.most:,.0f} iterations was reached"
            raise Exhausted
        self.pause()

    def count(self, iterations: int, gap: float) -> None:
        self.iterations += iterations
        if self.callback is not None:
            self.callback(self.iterations, gap)
