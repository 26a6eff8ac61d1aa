"""What measured times come to: ratios with their spread, and power laws in the size."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np


def ratio(peer: Sequence[float], own: Sequence[float]) -> str:
    """The median over runs that took turns, with the least and the largest.

    A side that ran only once stands in every turn.
    """
    ratios = np.divide(peer, own)
    least, median, largest = (f"{r:.{1 + (r < 3):d}f}" for r in np.percentile(ratios, [0, 50, 100]))
    return f"**{median}**" + f" ({least} to {largest})" * (len(ratios) > 1)


def growth_between(small: Mapping[str, Any], large: Mapping[str, Any]) -> str:
    """The power law of the solver's time between two sizes: the median turn's, and the range."""
    ratios = np.divide(large["solver_seconds"], small["solver_seconds"])
    powers = np.log(ratios) / np.log(large["n_atoms"] / small["n_atoms"])
    least, median, largest = np.percentile(powers, [0, 50, 100])
    return f"**N^{median:.2f}**" + f" ({least:.2f} to {largest:.2f})" * (len(powers) > 1)
