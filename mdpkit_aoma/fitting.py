"""Estimate the source from a trace, and check that a two-state chain fits it."""

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import betaincinv, chdtrc, xlogy

from mdpkit import ModelError
from mdpkit_aoma.simulation import UNKNOWN, Estimate, Trace, checked_trace

FEW = 10  # transitions each way
NAMES = ("normal", "alarm")


@dataclass(frozen=True)
class Fit:
    """Estimates of p and q with 95% intervals.

    Attributes:
        steps: the pairs of readings in a row; `onsets` of them went to alarm, and `recoveries` back.
        enough: whether there were at least 10 of each.
        geometric: False if the chance that a run ends clearly depends on its length, against the model.
    """

    p: Estimate
    q: Estimate
    steps: int
    onsets: int
    recoveries: int
    enough: bool
    geometric: bool


def fit(trace: Any) -> Fit:
    """Fit the source to a sequence of 0, 1 and -1 (a break). Warns if the data are few, or do not fit.

    >>> found = fit(np.random.default_rng(0).random(10_000) < 0.25)
    >>> found.p.low < 0.25 < found.p.high, found.geometric
    (True, True)
    """
    states = checked_trace(trace)
    before, after = states[:-1], states[1:]
    trials = [int(((before == state) & (after != UNKNOWN)).sum()) for state in (0, 1)]
    changes = [int(((before == state) & (after == 1 - state)).sum()) for state in (0, 1)]
    counted = f"{changes[0]} to alarm and {changes[1]} back"
    if not min(changes):
        raise ModelError(f"the log has too few transitions to estimate p and q: {counted}")
    if not (enough := min(changes) >= FEW):
        warnings.warn(f"the log has too few transitions for p and q to be trusted: {counted}", stacklevel=2)
    unfit = [NAMES[state] for state in (0, 1) if not _geometric(states, state)]
    if unfit:
        message = f"the lengths of the {' and '.join(unfit)} runs are far from geometric, so the model does not fit"
        warnings.warn(message, stacklevel=2)
    p, q = map(_proportion, changes, trials)
    return Fit(p, q, sum(trials), changes[0], changes[1], enough, not unfit)


def _proportion(hits: int, trials: int) -> Estimate:
    """With the Clopper-Pearson interval."""
    high = betaincinv(hits + 1, trials - hits, 0.975) if hits < trials else 1.0
    return Estimate(hits / trials, float(betaincinv(hits, trials - hits + 1, 0.025)), float(high))


def _geometric(states: Trace, state: int) -> bool:
    """A likelihood-ratio test that runs of age 1, 2, 3-4, 5-8, ... are equally likely to end."""
    slots = np.arange(len(states))
    began = np.maximum.accumulate(np.where(np.r_[True, states[1:] != states[:-1]], slots, 0))
    known = ((states == state) & (began > 0) & (states[began - 1] != UNKNOWN))[:-1] & (states[1:] != UNKNOWN)
    group = np.ceil(np.log2((slots - began + 1)[:-1][known])).astype(int)
    trials, ends = np.bincount(group), np.bincount(group, (states[1:] != state)[known])
    if len(trials) < 2 or not ends.sum():
        return True
    expected = trials * ends.sum() / trials.sum()
    statistic = 2 * (xlogy(ends, ends / expected) + xlogy(trials - ends, (trials - ends) / (trials - expected))).sum()
    # A long log makes any small departure significant, so it must also be large: 0.02 per run is about 15%.
    return not (chdtrc(len(trials) - 1, statistic) < 1e-3 and statistic > 0.02 * ends.sum())
