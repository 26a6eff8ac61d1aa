"""The smooth core density of the non-linear core correction: a sum of positive Gaussians.

A change dn of the density n changes the exchange potential by about dn / n^(2/3). The fit keeps the
mean square of that small, over the valence electrons.
"""

from __future__ import annotations

import numpy as np
from scipy.optimize import nnls

from kspy.oncv.choices import Choices
from kspy.oncv.log_grid import RADII, WEIGHTS

#: The sharpest exponent, times the square of the radius at which the true core's density falls
#: below the valence's; and the most that it may be, which plane waves of 320 Ry hold.
_SHARPNESS, _SHARPEST = 3.0, 9.0
#: The other exponents, over the sharpest.
_SERIES = 1.25 ** -np.arange(14.0)


def model_core(core: np.ndarray, valence: np.ndarray, choices: Choices) -> np.ndarray:
    """[(n, dn/dr), radius], from the true core's density and the pseudo-atom's valence density.

    The fit is of the true core at r - w r exp(-(r / r_c)^4), which is wider within the core radius.
    Without that, a 2p pseudo-orbital gains too much by spin polarisation: N2 would be bound
    too weakly by 0.5 eV.
    """
    if not core.any():
        return np.zeros((2, len(RADII)))
    crossing = np.flatnonzero((core > valence) & (core > 1e-4))[-1] + np.array([1, 0])
    radius = np.interp(0, np.log(core[crossing] / valence[crossing]), RADII[crossing])
    exponents = min(_SHARPNESS / radius**2, _SHARPEST) * _SERIES
    inside = np.exp(-((RADII / max(choices.channels).radius) ** 4))
    wanted = np.interp(RADII * (1 - choices.core_widening * inside), RADII, core)
    weights = np.sqrt(WEIGHTS * valence) / (wanted + valence + 1e-4) ** (2 / 3)
    weights *= 1 - np.exp(-((RADII / radius) ** 4))  # further in, the true core is too sharp
    gaussians = np.exp(-np.outer(RADII**2, exponents))
    heights = nnls(weights[:, None] * gaussians, weights * wanted, maxiter=1000)[0]
    return np.array([gaussians @ heights, -2 * RADII * (gaussians @ (exponents * heights))])
