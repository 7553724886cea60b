"""The truncated MDP, and policies on it."""

import math

import numpy as np
import scipy.sparse as sp

import mdpkit as mk
from mdpkit.plugin import require_memory, whole_number
from mdpkit_aoma.system import Floats, Policy, SwitchingPolicy, System, rules_of


class StructureError(mk.MDPError):
    """A policy is not a switching policy. The message names the states that break the pattern."""


def build_mdp(system: System, max_age: int = 100) -> mk.MDP:
    """The MDP with ages capped at `max_age`, the paper's N.

    States are (source, estimate, age): (0, 0, 0), the missed alarms by age, (1, 1, 0), the false alarms.
    Actions are "wait" and "send". A slot costs the expected weighted age of the next state, plus the price
    of sending. The metric "transmissions" is 1 on sending.

    >>> build_mdp(System(0.2, 0.3, 0.9, 0.8, 8), max_age=2).states[:4] == [(0, 0, 0), (1, 0, 1), (1, 0, 2), (1, 1, 0)]
    True
    """
    size = whole_number("max_age", max_age, 1) + 1
    require_memory(900 * size, f"max_age = {size - 1:,}")
    age, older = np.arange(size), np.minimum(np.arange(1, size + 1), size - 1)
    # Indexed [phase, age, action, outcome]. The outcomes: synced again, the error goes on, the estimate flips.
    columns, chances = np.empty((2, size, 2, 3), np.int32), np.empty((2, size, 2, 3))
    costs, states = np.empty((2, size, 2)), np.empty((2, size, 3), np.int64)
    for estimate, phase in enumerate(system._phases):
        home, away = estimate * size, (1 - estimate) * size
        back, arrives = np.where(age, phase.recovery, 1 - phase.onset), np.array([0, phase.success])
        wrong = np.where(age, 1 - phase.recovery, phase.onset)[:, None]
        outcomes = [(home, back[:, None]), (home + older[:, None], wrong * (1 - arrives)), (away, wrong * arrives)]
        for slot, (column, chance) in enumerate(outcomes if estimate == 0 else outcomes[2:] + outcomes[:2]):
            columns[estimate, :, :, slot], chances[estimate, :, :, slot] = column, chance
        costs[estimate] = phase.weight * older[:, None] * outcomes[1][1] + [0, phase.price]
        states[estimate, :, 0], states[estimate, :, 1], states[estimate, :, 2] = estimate ^ (age > 0), estimate, age
    starts = np.arange(0, columns.size + 1, 3, np.int32 if columns.size < 2**31 else np.int64)
    matrix = sp.csr_array((chances.ravel(), columns.ravel(), starts), shape=(4 * size, 2 * size))
    action, metrics = np.tile([0, 1], 2 * size), {"transmissions": np.tile([0.0, 1.0], 2 * size)}
    return mk.MDP.from_pairs(
        np.arange(4 * size) // 2, action, matrix, costs=costs.ravel(), metrics=metrics,
        states=states.reshape(-1, 3), actions=["wait", "send"],
    )  # fmt: skip


def policy_table(policy: Policy, max_age: int) -> Floats:
    """The policy as probabilities [state, action] on `build_mdp(system, max_age)`.

    >>> policy_table(SwitchingPolicy(2, 0), max_age=2)[:, 1].tolist()
    [0.0, 0.0, 1.0, 1.0, 1.0, 1.0]
    """
    age = np.arange(whole_number("max_age", max_age, 1) + 1)
    send = np.concatenate([
        np.select([age == 0, age == rule.threshold, age > rule.threshold], [rule.synced, rule.first, rule.later])
        for rule in rules_of(policy)
    ])  # fmt: skip
    return np.column_stack([1 - send, send])


def switching_structure(mdp: mk.MDP, solution: mk.Solution) -> SwitchingPolicy:
    """The switching policy that `solution` follows on a model from `build_mdp`.

    Raises `StructureError`, naming the states, if it waits at an age above one where it transmits. Ages at
    which the two actions are equally good do not count against it.

    >>> mdp = build_mdp(System(0.2, 0.3, 0.9, 0.8, 8))
    >>> switching_structure(mdp, mk.solve(mdp, mk.Average(), "rvi"))
    SwitchingPolicy(ma_threshold=2, fa_threshold=22, send_when_normal=False, send_when_alarm=False)
    """
    size = mdp.n_states // 2
    if mdp.states[size] != (1, 1, 0) or solution.policy.shape != (2 * size,):
        raise mk.ModelError("switching_structure needs a model from build_mdp, and an action for each state of it")
    sends, q = solution.policy.reshape(2, size) == 1, solution.q_values()
    matters = (np.abs(q[:, 0] - q[:, 1]) > 1e-9 * np.abs(q).max(axis=1)).reshape(2, size)
    thresholds, broken = [], []
    for phase in range(2):
        send = sends[phase, 1:]
        counted = matters[phase, 1:] | (send[1:] >= send[:-1]).all()
        begun = np.logical_or.accumulate(send & counted)
        thresholds.append(int(begun.argmax()) + 1 if begun[-1] else math.inf)
        broken += (np.flatnonzero(begun & ~send & counted) + 1 + phase * size).tolist()
    if broken:
        names = ", ".join(str(mdp.states[state]) for state in broken[:8])
        more = f" and {len(broken) - 8:,} more" if len(broken) > 8 else ""
        raise StructureError(f"the policy waits in {names}{more}, although it transmits at a lower age")
    return SwitchingPolicy(thresholds[0], thresholds[1], bool(sends[0, 0]), bool(sends[1, 0]))
