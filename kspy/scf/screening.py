"""Models of how the electrons screen a change of the density: the mixer's preconditioners.

An error x of the input density leaves the residual -eps x, where eps is the dielectric operator.
So the better a model of eps is, the closer eps^-1 times the residual comes to the solution. A wrong
model costs SCF steps, but no accuracy.
"""

from __future__ import annotations

import math

import numpy as np

from kspy.grid.mesh import Mesh, cutoff_of, shape_for
from kspy.parallel.world import world

_KERKER = 0.7  # Kerker's wave number, in 1 / bohr
#: The wave numbers, in 1 / bohr, beyond which the bound and the mobile electrons cease to screen.
_BOUND, _MOBILE = 1.55, 0.45
_METALLIC = 0.2  # the same for Thomas and Fermi's term, which is for the waves of long cells
#: A factor on the estimated D, since too low a one lets charge slosh and too high a one only slows
#: it; and the largest D for each electron, in 1 / hartree, which a degenerate level would exceed.
_MARGIN, _LARGEST_DOS = 2.0, 5.0
_POLARISABILITY = 14.0  # c, in bohr^3: 4 pi / E^2 for excitations of E = 26 eV
_BLUR = 0.3  # bohr: the width of the Gaussian that smooths the density
_CUTOFF = 8.0  # hartree: shorter waves are taken to be unscreened
_ITERATIONS = 3


def kerker_factor(mesh: Mesh, dielectric: float) -> np.ndarray:
    """(G^2 + q^2 / dielectric) / (G^2 + q^2): the inverse of a uniform medium's eps."""
    g2 = mesh.g_squared
    return ((g2 + _KERKER**2 / dielectric) / (g2 + _KERKER**2)).astype(np.float32)


def mobile_dielectric(dielectric: float) -> float:
    """The dielectric constant of the mobile electrons alone: a wide gap's, below 2, has none."""
    return 1.0 if dielectric < 2 else dielectric


def sommerfeld_dos(entropy: float, kT: float) -> float:
    """The density of states at the Fermi level, D = 3 S / (pi^2 kT), for an entropy S in k.

    It is zero across a gap, and too low with any smearing but Fermi and Dirac's.
    """
    return 3 * max(entropy, 0.0) / (math.pi**2 * kT) if kT else 0.0


class LocalScreening:
    """A medium that is polarisable where the electrons are, in proportion to their density n(r).

    That is the f-sum rule with one energy for all excitations. Acting on a density's coefficients
    over |G|, the operator is symmetric and positive definite:

        eps = 1 + m(G) + c sum_a f_a(G) n(r) f_a(G) + t(G) (n(r) - |n><n| / N) t(G),
        f_a = (G_a / |G|) (1 + (G / q_bound)^4)^-1/2,
        m = e (eps_0 - 1) / (1 + (G / q_mobile)^4),
        t^2 = 4 pi D / (N G^2 (1 + (G / q_metallic)^4)).

    The uniform term m is for the mobile electrons of metals and semiconductors. Its factor
    e = mean(n) / rms(n) is 1 in a simple metal, and small among molecules or with much vacuum.

    Only a metal screens without bound as G falls. The last term is Thomas and Fermi's for that,
    with the density of states D at the Fermi level spread like the N electrons: a simple form of
    Herbst and Levitt, J. Phys.: Condens. Matter 33, 085503 (2021).

    The constants are fitted for few SCF steps on water, crystals, tubes and a slab.
    """

    def __init__(
        self, mesh: Mesh, density: np.ndarray, dielectric: float, fermi_dos: float = 0.0
    ) -> None:
        """`density` has each spin's n as Fourier coefficients; the others are eps_0 and D."""
        a, b, c = map(min, mesh.shape, shape_for(mesh.cell, _CUTOFF))
        self._mesh = coarse = Mesh(mesh.cell, (a, b, c))
        g2 = coarse.g_squared.astype(np.float32)
        highest = 2 * 0.999 * min(_CUTOFF, cutoff_of(mesh.cell, coarse.shape))
        self._screened = (g2 > 0) & (g2 < highest)
        self._lengths = np.where(self._screened, np.sqrt(g2), np.float32(1))

        total = mesh.truncated(density, coarse).astype(np.complex64).sum(axis=0)
        blurred = total * np.exp(-g2 * _BLUR**2 / 2) * (g2 < highest)
        self._density = np.maximum(coarse.backward(blurred), 0)
        bound = _POLARISABILITY * self._screened / (1 + (g2 / _BOUND**2) ** 2)
        size, frequencies = np.sqrt(bound) / self._lengths, np.ix_(*coarse.frequencies)
        #: i f_a sqrt(c) for each direction a. The factor i keeps the fields real.
        self._factors = [
            (1j * size * sum(map(np.multiply, frequencies, along))).astype(np.complex64)
            for along in coarse.reciprocal.T
        ]
        charge = coarse.dot(blurred, (g2 == 0).astype(np.complex64))
        # The mean density that an electron sees. Half of it stands for n in the diagonal of eps.
        typical = coarse.dot(blurred, blurred) / charge
        evenness = math.sqrt(charge / (coarse.volume * typical))
        self._uniform = 1 + (dielectric - 1) * evenness / (1 + (g2 / _MOBILE**2) ** 2)
        self._diagonal = self._uniform + typical / 2 * bound

        each = min(_MARGIN * fermi_dos / charge, _LARGEST_DOS) if dielectric > 1 else 0.0
        fading = self._screened / (1 + (g2 / _METALLIC**2) ** 2)
        metallic = (4 * np.pi * each * fading / self._lengths**2).astype(np.float32)
        on_average = metallic * (charge / coarse.volume)
        #: t and t n / sqrt(N), or None if the last term would hardly screen any wave.
        self._metallic: tuple[np.ndarray, np.ndarray] | None = None
        if max(world().allgather(on_average.max(initial=0))) > 0.1:
            factor = np.sqrt(metallic)
            self._metallic = factor, factor * coarse.forward(self._density) / math.sqrt(charge)
            self._diagonal += on_average

    def unscreen(self, mesh: Mesh, waves: np.ndarray) -> None:
        """Replace a residual's Fourier coefficients on a mesh of this cell by eps^-1 times them."""
        given = mesh.truncated(waves, self._mesh)
        right = given * self._screened / self._lengths
        if norm := math.sqrt(self._mesh.dot(right, right)):
            found = self._solve(right / np.float32(norm)) * (np.float32(norm) * self._lengths)
            found = np.where(self._screened, found, given)
            for block in mesh.common_waves(self._mesh):
                waves[block] = found[block]

    def _apply(self, waves: np.ndarray) -> np.ndarray:
        """eps times a density's coefficients over |G|."""
        mesh, result = self._mesh, self._uniform * waves
        for factor in self._factors:
            result -= factor * mesh.forward(self._density * mesh.backward(factor * waves))
        if self._metallic:
            factor, charges = self._metallic
            result += factor * mesh.forward(self._density * mesh.backward(factor * waves))
            result -= charges * mesh.dot(charges, waves)
        return result

    def _solve(self, residual: np.ndarray) -> np.ndarray:
        """eps^-1 times a vector of unit length, roughly, by preconditioned conjugate gradients."""
        dot, solution = self._mesh.dot, np.zeros_like(residual)
        direction, last = solution, 1.0
        for _ in range(_ITERATIONS):
            gradient = residual / self._diagonal
            if (slope := dot(residual, gradient)) < 1e-10:
                break
            direction, last = gradient + slope / last * direction, slope
            image = self._apply(direction)
            length = slope / dot(direction, image)
            solution, residual = solution + length * direction, residual - length * image
        return solution
