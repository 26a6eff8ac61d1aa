"""A function of the distance from a nucleus, by its values at equal steps."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

#: In bohr.
STEP = 0.01
_STENCIL = 8


def resampled(radii: np.ndarray, values: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """A function on any rising grid, at the `wanted` radii, by local Lagrange interpolation."""
    if radii[0] < STEP:  # a logarithmic grid is too close there to be extrapolated
        wanted = np.maximum(wanted, radii[0])
    first = np.clip(np.searchsorted(radii, wanted) - _STENCIL // 2, 0, len(radii) - _STENCIL)
    near = first[:, None] + np.arange(_STENCIL)
    apart = radii[near][:, :, None] - radii[near][:, None, :] + np.eye(_STENCIL)
    factors = (wanted[:, None] - radii[near])[:, None, :] / apart
    weights = np.where(np.eye(_STENCIL, dtype=bool), 1.0, factors).prod(axis=2)
    return np.sum(weights * values[near], axis=1)


def fade(radii: np.ndarray, end: float, width: float) -> np.ndarray:
    """A smooth step: 1 up to `width` before `end`, and 0 from `end` on."""
    x = np.clip((end - radii) / width, 0, 1)
    return x**3 * (10 - 15 * x + 6 * x * x)


@dataclass(frozen=True)
class RadialFunction:
    """f(r), by its values at r = 0, `STEP`, 2 `STEP` and so on. It is zero beyond them."""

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
        """The radius of the last value."""
        return STEP * (len(self.values) - 1)

    def integrals(self, functions: np.ndarray) -> np.ndarray:
        """The integral of f(r) g(r) r^2 dr, for each g in an array [..., radius] on `radii`."""
        return functions @ (STEP * self.radii**2 * self.values)

    def cubics(self) -> np.ndarray:
        """[interval, power]: the cubic Hermite spline of f, which is taken to be even in r.

        The variable is r / `STEP` minus the interval's index, and the last interval is zero.
        """
        padded = np.concatenate([self.values[3:0:-1], self.values, np.zeros(4)])
        slopes = np.convolve(padded, np.array([1, -9, 45, 0, -45, 9, -1]) / 60, "valid")
        values, slopes[-2:] = padded[3:-3], 0
        rise, left, right = np.diff(values), slopes[:-1], slopes[1:]
        return np.stack(
            [values[:-1], left, 3 * rise - 2 * left - right, left + right - 2 * rise], 1
        )

    def __call__(self, radii: np.ndarray) -> np.ndarray:
        """[(f, df/dr), radius], from the spline of `cubics`."""
        intervals = np.minimum(radii / STEP, len(self.values) - 1).astype(int)
        x, (a, b, c, d) = radii / STEP - intervals, self.cubics()[intervals].T
        return np.array([a + x * (b + x * (c + x * d)), (b + x * (2 * c + 3 * x * d)) / STEP])
