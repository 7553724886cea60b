"""Cut UTF-8 bytes into fields, and turn fields into numbers and label codes.

pandas is either quick or exact in the last digit, never both, and cannot say which line a value came from.
"""

import math

from numpy import uint64

from mdpkit.arrays import Array, Floats, Ints
from mdpkit.kernels.jit import kernel

TAB, NEWLINE, SPACE, QUOTE, PLUS, COMMA, MINUS, DOT, ZERO, NINE, LOWER_E = b'\t\n "+,-.09e'
PLAIN, WITH_DOT, WITH_COMMA, MAYBE_THOUSANDS, UNREAD = 0, 1, 2, 4, 8  # what `parse` saw
LARGEST_POWER = 250


@kernel()
def split_cells(
    data: Array, delimiter: int, starts: Array, ends: Array, rows: Ints, at: int, stop: int, cell: int, line: int
) -> int:
    """Find the cells in whole lines `data[at:stop]`, trimmed and unquoted in place, from `cell` and `line` on.

    `rows[:, line]` gets the first cell and the width of the row that starts on that line; empty cells at
    its end do not count. Returns 0, or the line of a quote that never closes.
    """
    first, filled, opened = cell, cell, line
    while at < stop:
        while data[uint64(at)] == SPACE:
            at += 1
        start = end = at
        if data[uint64(at)] == QUOTE:
            at += 1
            while data[at] != QUOTE or data[at + 1] == QUOTE:
                if at == len(data) - 1:
                    return opened
                line += data[at] == NEWLINE
                data[end], end, at = data[at], end + 1, at + 1 + (data[at] == QUOTE)
            at += 1
        plain, byte = at, data[uint64(at)]
        while byte != delimiter and byte != NEWLINE:
            at += 1
            byte = data[uint64(at)]
        for k in range(plain if end < plain else at, at):  # what follows a closing quote joins the cell
            data[end + k - plain] = data[k]
        end += at - plain
        while end > start and data[uint64(end - 1)] <= SPACE:
            end -= 1
        while start < end and data[uint64(start)] <= SPACE:
            start += 1
        starts[uint64(cell)], ends[uint64(cell)] = start, end
        cell, at = cell + 1, at + 1
        filled = cell if end > start else filled
        if byte == NEWLINE:
            rows[0, opened], rows[1, opened] = first, filled - first
            first, filled, line = cell, cell, line + 1
            opened = line
    return 0


@kernel()
def split_words(data: Array, separator: int, starts: Array, ends: Array, rows: Ints) -> int:
    """Like `split_cells`, for words between spaces or `separator`. Returns how many; with no `starts`, only that."""
    word, first, line, inside, counting = 0, 0, 1, False, len(starts) == 0
    for at in range(len(data)):
        byte = data[at]
        if inside == (byte <= SPACE or byte == separator):
            if not counting:
                (ends if inside else starts)[word] = at
            word, inside = word + inside, not inside
        if byte == NEWLINE:
            rows[0, line], rows[1, line] = first, word - first
            first, line = word, line + 1
    return word


@kernel(inline="always")
def _halves(x: float) -> tuple[float, float]:
    scaled = 134217729.0 * x
    high = scaled - (scaled - x)
    return high, x - high


@kernel()
def _nearest(digits: int, power: float, power_rest: float) -> float:
    """The float nearest to `digits * (power + power_rest)`, by Dekker's product; NaN if too close to call."""
    top = float(digits)
    (a, b), (c, d), product = _halves(top), _halves(power), top * power
    rest = ((a * c - product) + a * d + b * c) + b * d + top * power_rest + (digits - int(top)) * power
    below, above = product + (rest - 1e-29 * product), product + (rest + 1e-29 * product)
    return below if below == above else math.nan


@kernel()
def parse(
    data: Array, starts: Array, ends: Array, powers: Floats, values: Floats, kinds: Array, begin: int, stop: int
) -> None:
    """Read plain decimals, correctly rounded. `powers[e + LARGEST_POWER]` is 10 ** e in two parts."""
    for i in range(uint64(begin), uint64(stop)):
        at, end = int(starts[i]), int(ends[i])
        negative = data[at] == MINUS
        at += negative or data[at] == PLUS
        first, digits, mark, kind = at, 0, -1, PLAIN
        while at < end and digits < 9 * 10**17:
            byte = data[uint64(at)]
            if ZERO <= byte <= NINE:
                digits = 10 * digits + (byte - ZERO)
            elif mark < 0 and (byte == DOT or byte == COMMA):  # noqa: SIM109
                mark, kind = at, WITH_DOT if byte == DOT else WITH_COMMA
            else:
                break
            at += 1
        exponent, complete = mark + 1 - at if mark >= 0 else 0, at - first > (mark >= 0)
        if at == end and exponent == -3 and 0 < mark - first <= 3 and data[first] != ZERO:
            kind += MAYBE_THOUSANDS
        if at + 1 < end <= at + 6 and data[at] | 32 == LOWER_E:
            sign, power = -1 if data[at + 1] == MINUS else 1, 0
            at += 1 + (sign < 0 or data[at + 1] == PLUS)
            complete &= at < end
            while at < end and ZERO <= data[at] <= NINE:
                power, at = 10 * power + (data[at] - ZERO), at + 1
            exponent += sign * power
        value = math.nan
        if complete and at == end and abs(exponent) <= LARGEST_POWER:
            value = _nearest(digits, powers[exponent + LARGEST_POWER, 0], powers[exponent + LARGEST_POWER, 1])
        values[i], kinds[i] = -value if negative else value, kind if value == value else UNREAD


@kernel()
def parse_counting_numbers(data: Array, starts: Array, ends: Array, values: Ints, begin: int, stop: int) -> bool:
    """Read fields such as 0 and 25. Gives up, with False, at the first that is anything else, such as 025."""
    for i in range(uint64(begin), uint64(stop)):
        start, end, value = uint64(starts[i]), uint64(ends[i]), 0
        if end == start or end - start > uint64(18) or (data[start] == ZERO and end - start > uint64(1)):
            return False
        for at in range(start, end):
            if not ZERO <= data[at] <= NINE:
                return False
            value = 10 * value + (data[at] - ZERO)
        values[i] = value
    return True


@kernel()
def factorize(data: Array, starts: Array, ends: Array, slots: Array, codes: Ints, examples: Ints) -> int:
    """Number the distinct fields as they first appear. Returns how many, or -1 if `examples` is too short.

    `slots`, all -1, is a hash table whose size is a power of two.
    """
    count, mask = 0, uint64(len(slots) - 1)
    for i in range(len(starts)):
        start, length, hashed = uint64(starts[i]), uint64(ends[i] - starts[i]), uint64(0)
        for k in range(length):
            hashed = (hashed ^ uint64(data[start + uint64(k)])) * uint64(0x9E3779B97F4A7C15)
            hashed ^= hashed >> uint64(29)
        code = slots[hashed & mask]
        while code >= 0:
            other = uint64(starts[examples[code]])
            same = uint64(ends[examples[code]]) - other == length
            for k in range(length if same else uint64(0)):
                same &= data[start + uint64(k)] == data[other + uint64(k)]
            if same:
                break
            hashed += uint64(1)
            code = slots[hashed & mask]
        if code < 0:
            if count == len(examples):
                return -1
            code = slots[hashed & mask] = count
            examples[count], count = i, count + 1
        codes[i] = code
    return count
