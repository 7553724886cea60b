"""The flags and the wording that the commands share."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Annotated, Any

from typer import Option

import mdpkit as mk
import mdpkit_aoma as aoma
from mdpkit.plugin import print_table

MaxRate = Annotated[float | None, Option(help="A budget: the most transmissions per slot.")]
MaxAge = Annotated[int | None, Option("--max-age", "-N", help="Cap the ages here, the paper's N.")]


@dataclass
class Setting:
    p_success: Annotated[float | None, Option(help="The chance that a transmission arrives.")] = None
    beta: Annotated[float | None, Option(help="The weight of missed alarms; false ones get 1 - beta.")] = None
    transmit_cost: Annotated[float | None, Option(help="The price of a transmission, lambda.")] = None

    def with_source(self, p: float | None, q: float | None, priced: bool = True) -> aoma.System:
        given: dict[str, Any] = {"p": p, "q": q, "p_success": self.p_success, "beta": self.beta}
        given["transmit_cost"] = self.transmit_cost if priced else self.transmit_cost or 0.0
        if missing := [f"--{name.replace('_', '-')}" for name, value in given.items() if value is None]:
            raise mk.ModelError(f"missing {', '.join(missing)}")
        return aoma.System(**given)


@dataclass
class Source:
    p: Annotated[float | None, Option("--p", help="The chance per slot of going from normal to alarm.")] = None
    q: Annotated[float | None, Option("--q", help="The chance per slot of going back.")] = None


def best_rule(source: Source, setting: Setting, max_rate: float | None) -> tuple[aoma.System, Any]:
    """The optimum for a budget if there is one, and otherwise for the price."""
    if max_rate is not None and setting.transmit_cost is not None:
        raise mk.ModelError("give --transmit-cost or --max-rate, not both")
    system = setting.with_source(source.p, source.q, priced=max_rate is None)
    return system, aoma.optimize(system) if max_rate is None else aoma.optimize_budget(system, max_rate)


def in_words(policy: aoma.SwitchingPolicy | aoma.RandomizedPolicy) -> list[tuple[str, str]]:
    def when_synced(chance: float) -> str:
        return "wait" if chance == 0 else "transmit" if chance == 1 else f"transmit with probability {chance:.9g}"

    def in_error(age: float, chance: float) -> str:
        if chance < 1 and age < math.inf:
            return f"at age {age} transmit with probability {chance:.9g}, and always from age {age + 1}"
        return "never transmit" if age == math.inf else f"transmit from age {age}"

    normal, alarm = policy._rules
    return [
        ("thresholds", thresholds(policy)),
        ("missed alarm", in_error(policy.ma_threshold, normal.first)),
        ("false alarm", in_error(policy.fa_threshold, alarm.first)),
        ("synced, normal", when_synced(normal.synced)),
        ("synced, alarm", when_synced(alarm.synced)),
    ]


def thresholds(policy: aoma.SwitchingPolicy | aoma.RandomizedPolicy) -> str:
    return f"({policy.ma_threshold}, {policy.fa_threshold})"


def figures_of(best: Any) -> list[tuple[str, Any]]:
    shown = ("cost", "age_cost", "transmit_rate", "multiplier", "max_age")
    return [(key.replace("_", " "), getattr(best, key)) for key in shown if getattr(best, key, None) is not None]


def print_frame(frame: Any, most: int = 40) -> None:
    print_table(list(frame), frame.head(most).itertuples(index=False))
    if len(frame) > most:
        print(f"... {len(frame):,} rows in all: --output FILE writes them")
