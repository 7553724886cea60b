"""What the plots share, and the plot of the frontier. matplotlib loads only when one is drawn."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

import mdpkit as mk
from mdpkit_aoma.baselines import baselines
from mdpkit_aoma.measures import performance
from mdpkit_aoma.system import System

COLOURS = ("#0072B2", "#E69F00", "#009E73", "#CC79A7")  # from Okabe and Ito's colour-blind-safe palette


def style(index: int) -> dict[str, Any]:
    return {"color": COLOURS[index], "linestyle": ("-", "--", "-.", ":")[index]}


def new_figure(columns: int = 1) -> tuple[Any, list[Any]]:
    try:
        from matplotlib.figure import Figure
    except ImportError:
        raise mk.ModelError("plots need matplotlib: pip install 'mdpkit[plot]'") from None
    figure = Figure((5.5 * columns, 4.2), layout="constrained")
    return figure, list(figure.subplots(1, columns, squeeze=False)[0])


def save(figure: Any, path: Path) -> None:
    try:
        figure.savefig(path, dpi=150)
    except (OSError, ValueError) as error:
        raise mk.ModelError(f"{path} cannot be written: {error}") from None


def draw_frontier(system: System, corners: Any, path: Path) -> None:
    """The least age cost against the rate, and the baselines that are best at the same prices."""
    figure, (axes,) = new_figure()
    rates, costs = corners["transmit_rate"].to_numpy(), corners["age_cost"].to_numpy()
    least = rates[rates > 0].min(initial=1.0)
    dense = np.union1d(rates, np.geomspace(least, max(rates[0], least), 400))  # straight lines bend on a log axis
    axes.plot(dense, np.interp(dense, rates[::-1], costs[::-1]), label="switching (optimal)", **style(0))
    axes.plot(rates, costs, ".", color=COLOURS[0])
    top = max(float(corners["price_from"].max()), 1.0)
    found: dict[str, list[tuple[float, float]]] = {}
    for price in [0.0, *np.geomspace(1e-3, top, 60)]:
        for name, policy in baselines(replace(system, transmit_cost=price)).items():
            if (result := performance(system, policy)).transmit_rate >= least:
                found.setdefault(name, []).append((result.transmit_rate, result.age_cost))
    for (name, points), colour, marker in zip(found.items(), COLOURS[1:], "s^x", strict=False):
        axes.plot(*zip(*points, strict=True), marker, color=colour, label=name, markersize=5, fillstyle="none")
    axes.set(xlabel="transmissions per slot", ylabel="age cost", xscale="log")
    axes.legend()
    save(figure, path)
