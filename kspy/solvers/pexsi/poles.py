"""Near-best pole expansions of the Fermi function.

With x = energy - mu, f(x) = 1/2 - sum_k 2 kT x / (x^2 + w_k^2) over the Matsubara frequencies
w_k. The sum is a Stieltjes function of x^2, so a Gauss rule for it that interpolates at
Zolotarev's points is a near-best rational approximation. Its nodes are the poles. They lie on
the imaginary axis and cost a millisecond, with no iteration that could fail.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.special import ellipj, ellipkm1, erfc, expit

#: Beyond this many kT from mu, the Fermi function is a step to machine precision.
STEP_BEYOND = 40.0
MOST_POLES = 80


@dataclass(frozen=True)
class Poles:
    """Functions of x, each as weights[0] + Re sum_l weights[1 + l] / (x - i frequencies[l])."""

    frequencies: np.ndarray
    #: The width of the Fermi function that was fitted: kT, or more where a gap hides it.
    width: float
    #: Points that sample every x at which there can be an eigenvalue.
    grid: np.ndarray
    #: The weights of the Fermi function.
    occupation: np.ndarray
    #: The weights of the Fermi function's derivative by mu, which the same poles give only roughly.
    response: np.ndarray

    def misfit(self, shift: float = 0.0) -> np.ndarray:
        """The error on the grid of the Fermi function at mu + shift, to first order in shift."""
        weights = self.occupation + shift * self.response
        fitted = weights[0] + (1 / (self.grid[:, None] - 1j * self.frequencies)) @ weights[1:]
        return fitted.real - expit((shift - self.grid) / self.width)


def fit_poles(count: int, kT: float, gap: float, radius: float) -> Poles:
    """The expansion with `count` poles for eigenvalues with gap <= |x| <= radius."""
    width = max(kT, gap / STEP_BEYOND)
    inner, outer = gap / width, max(radius / width, 2 * gap / width, 20.0)
    # A second pole beside the first Matsubara one stands for the double pole of df/dmu. It
    # makes the response a hundred times as exact, which saves whole sweeps in a metal.
    twin = [0.97 * np.pi] if inner < 8 and count > 5 else []
    points = _zolotarev_points(count - len(twin), inner, outer)
    frequencies = np.append(twin, _gauss_nodes(points, outer))
    ends = np.arcsinh(np.array([inner, outer]) / np.pi)
    x = np.pi * np.sinh(ends[0] + np.ptp(ends) * np.sin(np.linspace(0, np.pi / 2, 16 * count)) ** 2)
    resolvents = frequencies / (x[:, None] - 1j * frequencies)
    odd = _least_squares(resolvents.real, expit(-x) - 0.5)
    # Most states lie far from mu, so that is where the response has to vanish most exactly.
    stress = np.hypot(x, np.pi)
    even_basis = np.column_stack([np.ones_like(x), resolvents.imag])
    even = _least_squares(even_basis * stress[:, None], expit(x) * expit(-x) * stress)
    return Poles(
        frequencies=width * frequencies,
        width=width,
        grid=width * np.concatenate([-x[::-1], x]),
        occupation=np.append(0.5, width * frequencies * odd).astype(complex),
        response=np.append(even[0] / width, -1j * frequencies * even[1:]),
    )


def fewest_poles(accuracy: float, kT: float, gap: float, radius: float, multiple: int) -> Poles:
    """The shortest expansion within `accuracy`, with a few more poles towards a `multiple`."""
    spread = np.log(4 * max(radius / np.hypot(gap, 8 * kT), 2.0))
    count = max(2, int(spread * np.log(1 / accuracy) / np.pi**2))
    while (
        count < MOST_POLES and np.abs(fit_poles(count, kT, gap, radius).misfit()).max() > accuracy
    ):
        count += 1
    return fit_poles(count + min(-count % multiple, 4), kT, gap, radius)


def _least_squares(basis: np.ndarray, target: np.ndarray) -> np.ndarray:
    norms = np.linalg.norm(basis, axis=0)
    return np.linalg.lstsq(basis / norms, target, rcond=1e-14)[0] / norms


def _zolotarev_points(count: int, inner: float, outer: float) -> np.ndarray:
    """Values of x^2 in [inner^2, outer^2], spread for a singularity at x^2 = -offset."""
    # Long expansions hit the first Matsubara poles exactly, which moves the singularity away.
    offset = (np.pi * max(1.0, 0.8 * count / np.log(outer / 2))) ** 2
    low, high = inner**2 + offset, outer**2 + offset
    phases = (np.arange(count) + 0.5) / count
    # dn is accurate only up to half its quarter period; the rest follows by symmetry.
    dn = ellipj(np.minimum(phases, 1 - phases) * ellipkm1(low / high), 1 - low / high)[2]
    return np.where(phases < 0.5, high * dn**2, low / dn**2) - offset


def _matsubara_measure(outer: float) -> tuple[np.ndarray, np.ndarray]:
    """Frequencies and weights of a few hundred terms that stand for the whole Matsubara sum.

    The sum hands over smoothly to an integral, which is taken on a logarithmic grid.
    """
    step = 0.07
    exact = np.pi * (2 * np.arange(40) + 1)
    far = np.exp(np.arange(np.log(4 * np.pi), np.log(1e4 * outer), step))
    far_weights = erfc((40 - far / np.pi) / 6) / 2 * far * step / (2 * np.pi)
    far_weights[-1] /= -np.expm1(-step)  # the last term stands for all beyond it
    return np.append(exact, far), np.append(erfc((exact / np.pi - 40) / 6) / 2, far_weights)


def _gauss_nodes(points: np.ndarray, outer: float) -> np.ndarray:
    """The Ritz frequencies of the Matsubara sum in the rational Krylov space of `points`."""
    frequencies, weights = _matsubara_measure(outer)
    basis = np.zeros((len(points), len(frequencies)))
    vector = np.sqrt(weights)
    for row, point in enumerate(points):
        vector = vector / (frequencies**2 + point)
        for _ in range(2):
            vector -= (basis @ vector) @ basis
        basis[row] = vector = vector / np.linalg.norm(vector)
    return np.linalg.svd(basis * frequencies, compute_uv=False)[::-1]
