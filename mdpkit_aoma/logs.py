"""From a log file to a trace of normal and alarm."""

import os
import re
import warnings
from typing import Any
from unicodedata import normalize

import numpy as np

from mdpkit import ModelError
from mdpkit.plugin import number, read_table
from mdpkit_aoma.simulation import UNKNOWN, Trace
from mdpkit_aoma.system import Floats

WORDS = {
    **dict.fromkeys(("0", "false", "normal", "no", "off", "ok"), 0),
    **dict.fromkeys(("1", "true", "alarm", "yes", "on"), 1),
    **dict.fromkeys(("", "na", "n/a", "#n/a", "nan", "null"), UNKNOWN),
}
TIMES = ("date", "time", "timestamp", "datetime", "t", "slot", "step")
STATES = ("alarm", "state", "status")
NUMERIC = re.compile(r"[-+\u2212]?[.,]?\d[\d\s.,:/+%TZEe-]*")


def read_log(
    path: str | os.PathLike[str],
    column: str | None = None,
    alarm_above: float | None = None,
    time_column: str | None = None,
) -> Trace:
    """The alarm states in a CSV, TSV or xlsx file: 0 for normal, 1 for alarm, and -1 for a break.

    The column holds 0/1, true/false or normal/alarm, or readings to compare with `alarm_above`. An empty
    cell is a break; so, with a warning, is a gap or a step back in the time column. Both columns are found
    by their names or contents if not given.
    """
    table = read_table(path, _locate)
    try:
        if not len(table.lines):
            raise ModelError("the log has no readings")
        headings = [re.sub(r"\(.*\)|\[.*\]|[\s_]", "", name.casefold()) for name in table.header]
        clock = [index for index, name in enumerate(headings) if name in TIMES]
        clock = clock if time_column is None else [_position(table, time_column)]
        index = _guess(table, headings, clock, alarm_above) if column is None else _position(table, column)
        states = _states(table, index, alarm_above)
        breaks = np.diff(table.lines) > 1 if len(headings) == 1 else np.zeros(max(len(states) - 1, 0), bool)
        if (clock := [c for c in clock if c != index]) and len(states) > 2:
            steps = np.diff(_times(table, clock))
            if np.median(steps) < 0:
                warnings.warn("the log runs from newest to oldest, and was read backward", stacklevel=2)
                return np.insert(states, np.flatnonzero(_breaks(-steps, table.lines)) + 1, UNKNOWN)[::-1].copy()
            breaks = _breaks(steps, table.lines)
        return np.insert(states, np.flatnonzero(breaks) + 1, UNKNOWN)
    except ModelError as error:
        raise ModelError(f"{path}: {error}") from None


def _locate(rows: list[list[str]]) -> int | None:
    """The header is the last row before the first that holds a value."""
    filled = [index for index, row in enumerate(rows) if any(row)]
    for index in filled:
        cells = [cell.casefold() for cell in rows[index]]
        if any(NUMERIC.fullmatch(cell) or (WORDS.get(cell, UNKNOWN) != UNKNOWN and cell != "alarm") for cell in cells):
            # "alarm" is both a heading and a value. It is a value when it stands under a heading, or over "normal".
            earlier = [i for i in filled if i < index]
            while "normal" in cells and earlier and _is_alarm_row(rows, earlier, cells.index("normal")):
                earlier.pop()
            return earlier[-1] if earlier else None
    return filled[0] if filled else None


def _is_alarm_row(rows: list[list[str]], earlier: list[int], column: int) -> bool:
    row = rows[earlier[-1]]
    return column < len(row) and row[column].casefold() == "alarm" and (len(earlier) > 1 or len(row) == 1)


def _position(table: Any, name: str) -> int:
    wanted, *headings = (normalize("NFC", text.strip().casefold()) for text in [name, *table.header])
    matches = [index for index, heading in enumerate(headings) if heading == wanted]
    if len(matches) != 1:
        raise ModelError(f"there is no single column {name!r} among {', '.join(map(repr, table.header))}")
    return matches[0]


def _guess(table: Any, headings: list[str], clock: list[int], alarm_above: float | None) -> int:
    others = [index for index, name in enumerate(headings) if index not in clock and (name or len(headings) == 1)]
    if len(others) > 1 and alarm_above is None:
        named = [index for index in others if headings[index] in STATES]
        others = named or [i for i in others if all(_word(text) in WORDS for text in table.labels(i)[1][:100])]
    if len(others) != 1:
        raise ModelError(f"say with column= (--column) which holds the alarms: {', '.join(map(repr, table.header))}")
    return others[0]


def _word(text: str) -> str:
    return re.sub(r"^([01])([.,]0+)?(e[-+]?0+)?$", r"\1", text.casefold())


def _states(table: Any, column: int, alarm_above: float | None) -> Trace:
    if alarm_above is not None:
        readings = table.numbers(column)
        return np.where(np.isnan(readings), UNKNOWN, readings > number("alarm_above", alarm_above)).astype(np.int8)
    codes, texts = table.labels(column)
    states: Trace = np.array([WORDS.get(_word(text), 2) for text in texts], np.int8)[codes]
    hint = "For readings, give alarm_above= (--alarm-above); several columns need a header"
    table.refuse(column, states == 2, f"{{}} is not 0/1, true/false or normal/alarm. {hint}")
    return states


def _times(table: Any, columns: list[int]) -> Floats:
    """Numbers, or dates in seconds. A date column and a time column count together."""
    import pandas as pd

    parts = [np.array(texts, object)[codes] for codes, texts in map(table.labels, columns)]
    table.refuse(columns[0], parts[0] == "", "the time is missing")
    if re.fullmatch(r"-?[\d.,]+", parts[0][0]) and not re.fullmatch(
        r"\d+\.\d+\.\d+|(19|20)\d\d[01]\d[0-3]\d", parts[0][0]
    ):
        numbers: Floats = table.numbers(columns[0])
        table.refuse(columns[0], np.isnan(numbers), "the time is missing")
        return numbers
    texts = pd.Series(parts[0] if len(parts) == 1 else parts[0] + " " + parts[1])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # pandas warns of what we are trying out on purpose
        ways: list[dict[str, Any]] = [{"format": "ISO8601"}] if re.match(r"\d{4}-\d\d", texts[0]) else [{}]
        ways = ways if re.match(r"\d{4}|\d+:", texts[0]) else [{"dayfirst": True}, {"dayfirst": False}]
        tries = [pd.to_datetime(texts, errors="coerce", utc=True, **way) for way in ways]
    readings = [(dates - dates.min()).dt.total_seconds().to_numpy() for dates in tries]
    best = min(readings, key=lambda seconds: np.isnan(seconds).sum())
    table.refuse(columns[0], np.isnan(best), "the time {} is not in the form of the others; 2024-01-31 12:00 is safe")
    for other in readings:
        if not np.isnan(other).any():
            differs = np.r_[False, np.diff(other) != np.diff(best)]
            table.refuse(columns[0], differs, "{} could have the day or the month first: write dates as 2024-01-31")
    return np.asarray(best)


def _breaks(steps: Floats, lines: Any) -> Any:
    usual = float(np.median(steps[steps > 0])) if (steps > 0).any() else 0.0
    kinds = {
        "gaps in time": steps > 1.5 * usual,
        "times that repeat or go back": steps <= 0,
        "steps of under half the usual time": (steps > 0) & (steps < usual / 2),
    }
    for kind, found in kinds.items():
        if found.any():
            message = (
                f"{kind}: {found.sum():,}, the first on line {lines[found.argmax() + 1]}; each breaks the sequence"
            )
            warnings.warn(message, stacklevel=3)
    return np.any(list(kinds.values()), axis=0)
