"""What measured times come to: ratios with their spread, and power laws in the size."""

from collections.abc import Sequence
from typing import Any

import numpy as np

Runs = Sequence[dict[str, Any]]


def ratio(peer: Sequence[float], own: Sequence[float]) -> str:
    """The median over runs that took turns, with the least and the largest."""
    least, median, largest = np.percentile(np.divide(peer, own), [0, 50, 100])
    return f"**{median:.1f}**" + f" ({least:.1f} to {largest:.1f})" * (len(own) > 1)


def growth(sizes: Sequence[float], seconds: Sequence[float]) -> str:
    return f"N^{np.polyfit(np.log(sizes), np.log(seconds), 1)[0]:.2f}"


def gain(run: dict[str, Any], dense: Runs) -> float:
    """diag's time over this run's. Between and beyond diag's own runs, it is extended as N^3."""
    nearest = min(dense, key=lambda other: abs(other["atoms"] - run["atoms"]))
    return nearest["total"] * (run["atoms"] / nearest["atoms"]) ** 3 / run["total"]


def crossover(runs: Runs, dense: Runs) -> str:
    """The size at which these runs draw level with diag's."""
    atoms, gains = [run["atoms"] for run in runs], [gain(run, dense) for run in runs]
    slope, offset = np.polyfit(np.log(atoms), np.log(gains), 1)
    if slope <= 0 or offset + slope * np.log(3 * max(atoms)) < 0:
        return "no size in reach"
    return f"{round(np.exp(-offset / slope), -2):.0f} atoms"


def error(run: dict[str, Any], dense: Runs) -> str:
    """In the energy per atom, if diag ran at this size."""
    same = [other for other in dense if other["atoms"] == run["atoms"]]
    return f"{abs(run['energy_per_atom'] - same[0]['energy_per_atom']):.0e}" if same else ""
