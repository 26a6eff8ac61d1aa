"""A function of the distance from a nucleus, by its values at equal steps."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

#: In bohr.
STEP = 0.01
_STENCIL = 8


def resampled(radii: np.ndarray, values: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """Values on any rising grid, at other radii, by polynomials through the nearest points."""
    if radii[0] < STEP:  # a logarithmic grid is too close there to be extrapolated
        wanted = np.maximum(wanted, radii[0])
    first = np.clip(np.searchsorted(radii, wanted) - _STENCIL // 2, 0, len(radii) - _STENCIL)
    near = first[:, None] + np.arange(_STENCIL)
    apart = radii[near][:, :, None] - radii[near][:, None, :] + np.eye(_STENCIL)
    factors = (wanted[:, None] - radii[near])[:, None, :] / apart
    weights = np.where(np.eye(_STENCIL, dtype=bool), 1.0, factors).prod(axis=2)
    return np.sum(weights * values[near], axis=1)


def fade(radii: np.ndarray, end: float, width: float) -> np.ndarray:
    """1 up to `width` before the end, and then smoothly down to 0 there."""
    x = np.clip((end - radii) / width, 0, 1)
    return x**3 * (10 - 15 * x + 6 * x * x)


@dataclass(frozen=True)
class RadialFunction:
    """The values are at 0, `STEP`, 2 `STEP` and so on, and it is zero beyond them."""

    #: The values, in a form that can be hashed and compared.
    data: bytes = field(repr=False)

    @classmethod
    def of(cls, values: np.ndarray) -> RadialFunction:
        return cls(np.asarray(values, float).tobytes())

    @property
    def values(self) -> np.ndarray:
        return np.frombuffer(self.data)

    @property
    def radii(self) -> np.ndarray:
        return STEP * np.arange(len(self.values))

    @property
    def reach(self) -> float:
        return STEP * (len(self.values) - 1)

    def integrals(self, functions: np.ndarray) -> np.ndarray:
        """Of r^2 times this and each of some functions [..., radius] on `radii`."""
        return functions @ (STEP * self.radii**2 * self.values)

    def cubics(self) -> np.ndarray:
        """[interval, power]: polynomials in r / `STEP` less the interval, for an even function.

        They join with equal slopes, and the last is zero.
        """
        padded = np.concatenate([self.values[3:0:-1], self.values, np.zeros(4)])
        slopes = np.convolve(padded, np.array([1, -9, 45, 0, -45, 9, -1]) / 60, "valid")
        values, slopes[-2:] = padded[3:-3], 0
        rise, left, right = np.diff(values), slopes[:-1], slopes[1:]
        return np.stack(
            [values[:-1], left, 3 * rise - 2 * left - right, left + right - 2 * rise], 1
        )

    def __call__(self, radii: np.ndarray) -> np.ndarray:
        """[(value, slope), radius] of an even function."""
        intervals = np.minimum(radii / STEP, len(self.values) - 1).astype(int)
        x, (a, b, c, d) = radii / STEP - intervals, self.cubics()[intervals].T
        return np.array([a + x * (b + x * (c + x * d)), (b + x * (2 * c + 3 * x * d)) / STEP])
