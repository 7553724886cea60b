"""Algorithm 1: compare the closed-form costs of all pairs of thresholds under Proposition 6's bounds."""

import math

import numpy as np

from mdpkit.plugin import require_memory
from mdpkit_aoma import kernels
from mdpkit_aoma.system import Floats, Phase, SwitchingPolicy, System


def search(system: System, max_age: int) -> SwitchingPolicy:
    """The best switching policy of the truncated problem, in O(max_age ** 2) steps."""
    require_memory(400 * max_age, f"max_age = {max_age:,}")
    phases, options = system._phases, _options(system, max_age)
    silent = [kernels.silent_cost(phase, float(max_age)) for phase in phases]
    tables = np.empty((2, 3, len(options)))
    for phase, table in zip(phases, tables, strict=True):
        kernels.tabulate(phase, options, float(max_age), table)
    with np.errstate(all="ignore"):  # the switches of a high threshold underflow to 0
        costs, switches = tables[:, 0], tables[:, 2]
        above_silence = tables[:, 1] + (np.array(silent) - min(silent))[:, None]
        bounds = [_reach(phase, total, max_age) for phase, total in zip(phases[::-1], costs / switches, strict=True)]
        # Next to the cost of silence, costs agree to every digit, and only their distance from it tells.
        close = np.nanmin((costs * switches[::-1]).sum(0) / switches.sum(0)) > min(silent) / 2
        ranked = above_silence if close else costs
        rows, columns = (np.array([ranked[k], switches[k], options[:, 1], bounds[k]]) for k in range(2))
        stride = max(1, 50_000_000 // len(options))  # so that Ctrl-C is noticed
        starts = range(0, len(options), stride)
        best, *picks = min(kernels.scan(rows, columns, at, min(at + stride, len(options))) for at in starts)
        if best < (0.0 if close else min(silent)):
            chosen = options[picks]
        else:  # stay for ever in the cheaper phase, and leave the other in the cheapest way
            chosen = options[np.nan_to_num(above_silence / switches, nan=np.inf).argmin(axis=1)]
            chosen[np.array(silent) == min(silent)] = 0.0, math.inf
    return SwitchingPolicy(*chosen[:, 1], *chosen[:, 0])


def threshold_bound(phase: Phase, other_cost: Floats) -> Floats:
    """Proposition 6's x*: the cost rises with the threshold from here on, given the other phase's total cost."""
    recovery, caught = phase.recovery, (1 - phase.recovery) * phase.success
    offset = 1 - 1 / math.log1p(-recovery) - 1 / recovery - 1 / (recovery + caught)
    return np.maximum(recovery * (phase.price / caught + other_cost) / phase.weight + offset, 1.0)


def _reach(phase: Phase, other_cost: Floats, max_age: int) -> Floats:
    """The bound is for the untruncated cost, so it is dropped where truncation could move it."""
    bound = np.ceil(np.nan_to_num(threshold_bound(phase, other_cost), nan=np.inf))
    stay = (1 - phase.recovery) * (1 - phase.success)
    safe = (bound < max_age - 1) & (stay ** (max_age - 1 - bound) < 1e-9 * phase.recovery)
    return np.where(safe, bound, math.inf)


def _options(system: System, max_age: int) -> Floats:
    """Rows (synced action, threshold), by threshold."""
    quiet = np.column_stack([np.zeros(max_age), np.arange(1, max_age + 1)])
    # By Theorem 1, only a negatively correlated source transmits when synced yet waits in an error.
    eager = np.array([[1.0, 1.0]]) if system.p + system.q <= 1 else np.r_[np.add(quiet, [1, 0]), [[1, math.inf]]]
    options: Floats = np.r_[quiet, eager]
    return options[np.argsort(options[:, 1], kind="stable")]
