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
def split_cells(data: Array, delimiter: int, starts: Array, ends: Array, firsts: Ints, lines: Ints) -> int:
    """Find the cells of a table, trimmed and unquoted in place. `data` ends with a newline.

    Row r has the cells `firsts[r]:firsts[r + 1]` and is on line `lines[r]`. Empty rows, and empty cells at
    the end of a row, are left out. Returns the rows found, or minus the line of a quote that never closes.
    """
    at, cell, row, line, filled = 0, 0, 0, 1, 0
    firsts[0], lines[0] = 0, 1
    while at < len(data):
        while data[uint64(at)] == SPACE:
            at += 1
        start = end = at
        if data[uint64(at)] == QUOTE:
            at += 1
            while data[at] != QUOTE or data[at + 1] == QUOTE:
                if at == len(data) - 1:
                    return -int(lines[row])
                line += data[at] == NEWLINE
                data[end], end, at = data[at], end + 1, at + 1 + (data[at] == QUOTE)
            at += 1
        byte = data[uint64(at)]
        while byte != delimiter and byte != NEWLINE:
            data[uint64(end)], end, at = byte, end + 1, at + 1
            byte = data[uint64(at)]
        while end > start and data[uint64(end - 1)] <= SPACE:
            end -= 1
        while start < end and data[uint64(start)] <= SPACE:
            start += 1
        starts[uint64(cell)], ends[uint64(cell)] = start, end
        cell, at = cell + 1, at + 1
        filled = cell if end > start else filled
        if byte == NEWLINE:
            row += filled > firsts[row]
            cell, line = filled, line + 1
            firsts[row], lines[row] = filled, line
    return row


@kernel()
def split_words(data: Array, separator: int, starts: Array, ends: Array, firsts: Ints, lines: Ints) -> int:
    """Like `split_cells`, for words between spaces or `separator`. With no `starts`, just counts the words."""
    word, row, line, inside, counting = 0, 0, 1, False, len(starts) == 0
    firsts[0], lines[0] = 0, 1
    for at in range(len(data)):
        byte = data[at]
        if inside == (byte <= SPACE or byte == separator):
            if not counting:
                (ends if inside else starts)[word] = at
            word, inside = word + inside, not inside
        if byte == NEWLINE:
            row += word > firsts[row]
            line += 1
            firsts[row], lines[row] = word, line
    return word if counting else row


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
def parse(data: Array, starts: Array, ends: Array, powers: Floats, values: Floats, kinds: Array) -> None:
    """Read plain decimals, correctly rounded. `powers[e + LARGEST_POWER]` is 10 ** e in two parts."""
    for i in range(len(starts)):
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
