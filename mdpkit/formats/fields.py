"""Fields of a text, held as offsets so that millions cost no Python objects."""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import cache, cached_property
from itertools import pairwise
from typing import Any

import numpy as np

from mdpkit.arrays import Array, Floats, Ints, Mask
from mdpkit.checks import require_memory
from mdpkit.errors import ModelError
from mdpkit.kernels import scanning, threads

DECIMAL = re.compile(r"[+-]?((\d+\.?\d*|\.\d+)(e[+-]?\d+)?|inf(inity)?)", re.IGNORECASE | re.ASCII)
WHOLE = re.compile(r"0|-?[1-9][0-9]{0,17}")


def to_number(text: str) -> float:
    """A decimal or a fraction; NaN for anything else."""
    top, slash, bottom = (part.strip() for part in text.partition("/"))
    if not DECIMAL.fullmatch(top) or (slash and not (DECIMAL.fullmatch(bottom) and float(bottom))):
        return math.nan
    try:
        value = int(top) / int(bottom) if slash else float(top)
    except (ValueError, OverflowError):
        value = float(top) / float(bottom)
    return value if math.isfinite(value) or "inf" in top.lower() else math.nan


def to_name(text: str) -> Hashable:
    """An int where that loses nothing of the text, so not for 007."""
    return int(text) if WHOLE.fullmatch(text) else text


@dataclass(frozen=True)
class Fields:
    """Some fields of a text, each with its line number."""

    data: Array
    starts: Array
    ends: Array
    lines: Ints

    def __len__(self) -> int:
        return len(self.starts)

    def __getitem__(self, picks: Any) -> Fields:
        return Fields(self.data, *(np.ascontiguousarray(part[picks]) for part in (self.starts, self.ends, self.lines)))

    @property
    def empty(self) -> Mask:
        result: Mask = self.starts == self.ends
        return result

    @property
    def initials(self) -> Array:
        return np.where(self.empty, 0, self.data[self.starts])

    def texts(self) -> list[str]:
        view = self.data.data
        spans = zip(self.starts.tolist(), self.ends.tolist(), strict=True)
        return [str(view[start:end], "utf-8", "replace") for start, end in spans]

    def refuse(self, broken: Mask, problem: str) -> None:
        """Raise for the first broken field. `{}` in `problem` stands for its text."""
        if broken.any():
            first = self[[broken.argmax()]]
            raise ModelError(f"line {first.lines[0]}: {problem.replace('{}', repr(first.texts()[0][:60]))}")

    def distinct(self) -> tuple[Ints, Fields]:
        """A code per field, and the first field with each code."""
        codes, size = np.empty(len(self), np.int64), 1 << 10
        while True:
            slots, examples = np.full(2 * size, -1, np.int32), np.empty(size, np.int64)
            if (count := scanning.factorize(self.data, self.starts, self.ends, slots, codes, examples)) >= 0:
                return codes, self[examples[:count]]
            size = min(16 * size, 1 << len(self).bit_length())

    def decimals(self) -> tuple[Floats, Array]:
        """The values of plain decimals, and what kind each field is."""
        values, kinds = np.empty(len(self)), np.empty(len(self), np.int8)
        threads.run(
            scanning.parse, threads.even(len(self)), self.data, self.starts, self.ends, _powers(), values, kinds
        )
        return values, kinds

    def counting_numbers(self) -> Ints | None:
        """The values, if all are plain whole numbers from 0."""
        values, blocks = np.empty(len(self), np.int64), threads.even(len(self))
        plain = threads.run(scanning.parse_counting_numbers, blocks, self.data, self.starts, self.ends, values)
        return values if all(plain) else None

    def converted(self, convert: Callable[[str], float]) -> Floats:
        codes, examples = self.distinct()
        return np.array([convert(text) for text in examples.texts()], float)[codes]

    def numbers(self, what: str, convert: Callable[[str], float] = to_number) -> Floats:
        values, kinds = self.decimals()
        if (unusual := (kinds & (scanning.WITH_COMMA | scanning.UNREAD)) > 0).any():
            values[unusual] = self[unusual].converted(convert)
            self.refuse(np.isnan(values) & self.empty, f"the {what} is missing")
            self.refuse(np.isnan(values), f"the {what} {{}} is not a number")
        return values

    def indices(self, what: str, count: int = 2**53) -> Ints:
        """Whole numbers from 0 to below `count`."""
        values = self.numbers(what)
        self.refuse((values < 0) | (values != np.floor(values)), f"the {what} {{}} is not a whole number from 0")
        self.refuse(values >= count, f"the {what} {{}} is out of range: there are {count:,}, numbered from 0")
        return values.astype(np.int64)


@dataclass(frozen=True)
class Records:
    """The lines of a text that are not empty, cut into fields."""

    data: Array
    starts: Array
    ends: Array
    firsts: Ints
    widths: Ints
    lines: Ints

    @classmethod
    def of_words(cls, text: bytes, separator: str = " ") -> Records:
        data = _writable(text)
        rows, (none, _) = _room((2, _count(data, "\n") + 1), np.int64), _room((2, 0), _offset_type(data))
        words = scanning.split_words(data, ord(separator), none, none, rows)
        starts, ends = _room((2, words + 1), none.dtype)
        scanning.split_words(data, ord(separator), starts, ends, rows)
        return cls._filled(data, starts, ends, rows)

    @classmethod
    def of_cells(cls, text: bytes, delimiter: str) -> Records:
        data, blocks, cell, line = _writable(text), [], 0, 1
        # Where a quote could hide a line break, there is no safe place to share the work.
        parts = [(0, len(text))] if b'"' in text else threads.even(len(text))
        for begin, end in pairwise([0, *(text.rfind(b"\n", 0, end) + 1 for _, end in parts)]):
            blocks.append((begin, end, cell, line))
            lines = _count(data[begin:end], "\n")
            cell, line = cell + lines + _count(data[begin:end], delimiter), line + lines
        (starts, ends), rows = _room((2, cell), _offset_type(data)), _room((2, line), np.int64)
        if unclosed := max(threads.run(scanning.split_cells, blocks, data, ord(delimiter), starts, ends, rows)):
            raise ModelError(f"line {unclosed}: a quotation mark is never closed")
        return cls._filled(data, starts, ends, rows)

    @classmethod
    def _filled(cls, data: Array, starts: Array, ends: Array, rows: Ints) -> Records:
        lines = np.flatnonzero(rows[1])
        firsts, widths = rows[:, 1:] if len(lines) == rows.shape[1] - 1 else rows[:, lines]
        return cls(data, starts, ends, firsts, widths, lines)

    def __len__(self) -> int:
        return len(self.lines)

    def __getitem__(self, rows: Any) -> Records:
        return replace(self, firsts=self.firsts[rows], widths=self.widths[rows], lines=self.lines[rows])

    @cached_property
    def _stride(self) -> int:
        """The width of the lines if they are all alike and follow one another, or else 0."""
        width = int(self.widths[0]) if len(self) > 1 else 0
        regular = width and (self.widths == width).all() and self.firsts[-1] - self.firsts[0] == width * (len(self) - 1)
        return width if regular else 0

    def column(self, index: int) -> Fields:
        """Field `index` of each line; empty where the line is shorter."""
        if self._stride > index:
            span = slice(self.firsts[0] + index, self.firsts[-1] + index + 1, self._stride)
            return Fields(self.data, self.starts[span].copy(), self.ends[span].copy(), self.lines)
        picks = self.firsts + index
        starts, ends = self.starts.take(picks, mode="clip"), self.ends.take(picks, mode="clip")
        np.copyto(ends, starts, where=self.widths <= index)
        return Fields(self.data, starts, ends, self.lines)

    def rest(self, index: int = 0) -> Fields:
        """Each line from field `index` on, as one field."""
        head, last = self.column(index), self.ends[self.firsts + self.widths - 1]
        return replace(head, ends=np.where(self.widths > index, last, head.starts))

    def row(self, index: int) -> list[str]:
        span = slice(self.firsts[index], self.firsts[index] + self.widths[index])
        return Fields(self.data, self.starts[span], self.ends[span], self.lines[:0]).texts()


def _writable(text: bytes) -> Array:
    data = np.frombuffer(text, np.uint8)
    return data if data.flags.writeable else data.copy()


def _room(shape: tuple[int, int], kind: Any) -> Array:
    require_memory(32 * math.prod(shape), "reading this file")
    return np.zeros(shape, kind)


def _count(data: Array, mark: str, piece: int = 1 << 18) -> int:
    return sum(int(np.count_nonzero(data[at : at + piece] == ord(mark))) for at in range(0, len(data), piece))


def _offset_type(text: Any) -> type:
    return np.int32 if len(text) < 2**31 else np.int64


@cache
def _powers() -> Floats:
    exact = [Fraction(10) ** e for e in range(-scanning.LARGEST_POWER, scanning.LARGEST_POWER + 1)]
    return np.array([(float(power), float(power - Fraction(float(power)))) for power in exact])
