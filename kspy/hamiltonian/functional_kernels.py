"""Vector kernels for the default functionals, with libxc's constants.

LDA: Goedecker, Teter and Hutter, Phys. Rev. B 54, 1703 (1996).
PBE: Perdew, Burke and Ernzerhof, Phys. Rev. Lett. 77, 3865 (1996), on the uniform gas of Perdew
and Wang, Phys. Rev. B 45, 13244 (1992).

Arrays are (component, point), with at least a batch of points; the last batch overlaps the one
before. sigma holds products of gradients, as in libxc. Each kernel fills the energy per volume and
its derivatives.
"""

import math
from typing import Any

import numpy as np

from kspy.jit import bare_kernel, inline
from kspy.jit.simd import (
    BATCH,
    address,
    cube_root,
    exp,
    if_above,
    load_batch,
    log,
    sqrt,
    store,
)
from kspy.system.radial import PADE_BOTTOM, PADE_TOP

#: Points with less density than this are left out, as in CP2K.
DENSITY_FLOOR = 1e-10

_SEITZ = (3 / (4 * math.pi)) ** (1 / 3)  # rs = _SEITZ / density^(1/3)
_FERMI = (3 * math.pi**2) ** (1 / 3)  # kF = _FERMI * density^(1/3)
_SPIN_SCALE = 1 / (2 ** (4 / 3) - 2)
_SPIN_CURVATURE = 8 / 9 * _SPIN_SCALE

_PADE_TOP_SPIN = (0.119086804055547, 0.6157402568883345, 0.1574201515892867, 0.003532336663397157)
_PADE_BOTTOM_SPIN = (0.0, 0.2673612973836267, 0.2052004607777787, 0.004200005045691381)

# A, alpha 1, and beta 1 to 4: unpolarised, fully polarised, and minus the spin stiffness.
_PARAMAGNETIC = (0.0310907, 0.21370, 7.5957, 3.5876, 1.6382, 0.49294)
_FERROMAGNETIC = (0.01554535, 0.20548, 14.1189, 6.1977, 3.3662, 0.62517)
_STIFFNESS = (0.0168869, 0.11125, 10.357, 3.6231, 0.88026, 0.49671)

_KAPPA, _BETA, _GAMMA = 0.804, 0.06672455060314922, (1 - math.log(2)) / math.pi**2
_MU = _BETA * math.pi**2 / 3

#: The codes by which `semilocal_vdw` is told its exchange functional.
REVISED_PBE, REFITTED_PW86, OPTIMISED_B88 = range(3)
#: The unpolarised gas's parameters with A rounded, as Perdew and Wang printed them.
PW92 = (0.031091, *_PARAMAGNETIC[1:])
_B88_BETA, _B88_GAMMA, _B88_X = (
    0.00336865923905927,
    6.98131700797731,
    2 * (6 * math.pi**2) ** (1 / 3),
)
_B88_FRONT = _B88_BETA * _B88_X**2 / (1.5 * (3 / (4 * math.pi)) ** (1 / 3))


@inline
def _at_least(x: Any, floor: float) -> Any:
    return if_above(x, floor, x, floor)


@inline
def _cubic(c: Any, x: Any) -> tuple[Any, Any]:
    """The cubic with the coefficients c, lowest first, and its derivative, at x."""
    return ((c[3] * x + c[2]) * x + c[1]) * x + c[0], (3 * c[3] * x + 2 * c[2]) * x + c[1]


@inline
def _pade(rs: Any, polarisation: Any) -> tuple[Any, Any, Any]:
    """The Pade LDA's energy per electron e, rs de/d(rs), and de/df for the spin function f."""
    a, da = _cubic(PADE_TOP, rs)
    b, db = _cubic(PADE_BOTTOM, rs)
    a_spin, da_spin = _cubic(_PADE_TOP_SPIN, rs)
    b_spin, db_spin = _cubic(_PADE_BOTTOM_SPIN, rs)
    a, da = a + polarisation * a_spin, da + polarisation * da_spin
    b, db = b + polarisation * b_spin, db + polarisation * db_spin
    inverse = -1.0 / (rs * b)
    energy = a * inverse
    by_rs = rs * inverse * (da + energy * (b + rs * db))
    return energy, by_rs, inverse * (a_spin + energy * rs * b_spin)


@inline
def _uniform_gas(c: Any, rs: Any) -> tuple[Any, Any]:
    """Perdew and Wang's G, and rs times its derivative."""
    root = sqrt(rs)
    series, derivative = _cubic(c[2:], root)
    inverse = 1.0 / (2 * c[0] * root * series)
    logarithm, front = log(1.0 + inverse), -2 * c[0] * (1.0 + c[1] * rs)
    growth = c[0] * root * (series + root * derivative) * inverse * inverse / (1.0 + inverse)
    return front * logarithm, -2 * c[0] * c[1] * rs * logarithm - front * growth


@inline
def _exchange(density: Any, third: Any, sigma: Any) -> tuple[Any, Any, Any]:
    """Unpolarised PBE exchange: the energy per volume, and its derivatives by density and sigma."""
    local = -3 / (4 * math.pi) * _FERMI * third
    scale = _MU / (4 * _FERMI**2) / (third * third * density * density)
    damping = _KAPPA / (_KAPPA + scale * sigma)
    factor, by_sigma = 1 + _KAPPA - _KAPPA * damping, local * scale * damping * damping
    return (
        density * local * factor,
        (4 / 3) * (local * factor - 2.0 * sigma * by_sigma),
        density * by_sigma,
    )


@inline
def _correlation(
    density: Any, third: Any, sigma: Any, local: Any, by_rs: Any, phi: Any
) -> tuple[Any, Any, Any, Any, Any]:
    """PBE correlation, from the uniform gas's energy per electron `local`.

    Returns the energy per electron with the gradient correction H, the potential at fixed
    polarisation, the derivative of the energy per volume by sigma, and those of the energy per
    electron by `local` and by ln phi. `third` is the density's cube root.
    """
    size = _GAMMA * phi * phi * phi
    scale = math.pi / (16 * _FERMI) / (phi * phi * third * density * density)
    growth = exp((0.0 - local) / size)
    a, t2 = _BETA / _GAMMA / (growth - 1.0), scale * sigma
    x = a * t2
    inverse = 1.0 / (1.0 + x + x * x)
    argument = 1.0 + _BETA / _GAMMA * t2 * (1.0 + x) * inverse
    correction = size * log(argument)
    common = size / argument * inverse * inverse
    by_t2 = _BETA / _GAMMA * common * (1.0 + 2.0 * x)
    by_local = 1.0 - common * x * x * x * (2.0 + x) * growth / size
    by_phi = 3.0 * (correction - local * (by_local - 1.0)) - 2.0 * t2 * by_t2
    potential = local + correction - (1 / 3) * by_local * by_rs - (7 / 3) * t2 * by_t2
    return local + correction, potential, density * scale * by_t2, by_local, by_phi


@inline
def _spins(up: Any, down: Any) -> tuple[Any, Any, Any, Any, Any, Any]:
    """The density, the polarisation z, (1 + z)^1/3, (1 - z)^1/3, and f(z) with its derivative."""
    density = up + down
    z = (up - down) / density
    plus, minus = cube_root(2.0 * up / density), cube_root(2.0 * down / density)
    f = _SPIN_SCALE * ((1.0 + z) * plus + (1.0 - z) * minus - 2.0)
    return density, z, plus, minus, f, 4 / 3 * _SPIN_SCALE * (plus - minus)


@bare_kernel
def lda(
    rho: np.ndarray,
    sigma: np.ndarray,
    energies: np.ndarray,
    by_rho: np.ndarray,
    by_sigma: np.ndarray,
) -> None:
    """Teter's Pade form of the LDA, without spin."""
    for start in range(0, rho.shape[1], BATCH):
        at = min(start, rho.shape[1] - BATCH)
        given = load_batch(address(rho), at)
        keep, density = if_above(given, DENSITY_FLOOR, 1.0, 0.0), _at_least(given, DENSITY_FLOOR)
        energy, by_rs, _ = _pade(_SEITZ / cube_root(density), 0.0)
        store(address(by_rho), at, keep * (energy - (1 / 3) * by_rs))
        store(address(energies), at, keep * density * energy)


@bare_kernel
def pbe(
    rho: np.ndarray,
    sigma: np.ndarray,
    energies: np.ndarray,
    by_rho: np.ndarray,
    by_sigma: np.ndarray,
) -> None:
    """PBE exchange and correlation, without spin."""
    for start in range(0, rho.shape[1], BATCH):
        at = min(start, rho.shape[1] - BATCH)
        given, gradient = load_batch(address(rho), at), load_batch(address(sigma), at)
        keep, density = if_above(given, DENSITY_FLOOR, 1.0, 0.0), _at_least(given, DENSITY_FLOOR)
        third = cube_root(density)
        x, x_by_rho, x_by_sigma = _exchange(density, third, gradient)
        local, by_rs = _uniform_gas(_PARAMAGNETIC, _SEITZ / third)
        c, c_by_rho, c_by_sigma, _, _ = _correlation(density, third, gradient, local, by_rs, 1.0)
        store(address(by_rho), at, keep * (x_by_rho + c_by_rho))
        store(address(by_sigma), at, keep * (x_by_sigma + c_by_sigma))
        store(address(energies), at, keep * (x + density * c))


@inline
def _enhancement(form: int, s2: Any) -> tuple[Any, Any]:
    """The factor on the LDA's exchange, and its derivative by the reduced gradient squared.

    Zhang and Yang, Phys. Rev. Lett. 80, 890 (1998); Murray, Lee and Langreth, J. Chem. Theory
    Comput. 5, 2754 (2009); Klimes, Bowler and Michaelides, J. Phys.: Condens. Matter 22, 022201.
    """
    if form == REVISED_PBE:
        damping = 1.245 / (1.245 + _MU * s2)
        factor, derivative = 2.245 - 1.245 * damping, _MU * damping * damping
    elif form == REFITTED_PW86:
        series, rise = _cubic((1.0, 1.851, 17.33, 0.163), s2)
        factor = exp((1 / 15) * log(series))
        derivative = (1 / 15) * factor * rise / series
    else:
        x = _B88_X * sqrt(_at_least(s2, 1e-30))
        root = sqrt(1.0 + x * x)
        arc = _B88_GAMMA * _B88_BETA * x * log(x + root)
        inverse = 1.0 / (1.0 + arc)
        factor = 1.0 + _B88_FRONT * s2 * inverse
        derivative = (
            _B88_FRONT
            * inverse
            * (1.0 - 0.5 * inverse * (arc + _B88_GAMMA * _B88_BETA * x * x / root))
        )
    return factor, derivative


@bare_kernel
def semilocal_vdw(
    form: int,
    rho: np.ndarray,
    sigma: np.ndarray,
    energies: np.ndarray,
    by_rho: np.ndarray,
    by_sigma: np.ndarray,
) -> None:
    """The semilocal part of a vdW-DF, without spin: the exchange `form`, and PW92 correlation."""
    for start in range(0, rho.shape[1], BATCH):
        at = min(start, rho.shape[1] - BATCH)
        given, gradient = load_batch(address(rho), at), load_batch(address(sigma), at)
        keep, density = if_above(given, DENSITY_FLOOR, 1.0, 0.0), _at_least(given, DENSITY_FLOOR)
        third = cube_root(density)
        local = -3 / (4 * math.pi) * _FERMI * third
        scale = 1 / (4 * _FERMI**2) / (third * third * density * density)
        factor, derivative = _enhancement(form, scale * gradient)
        x_by_sigma = local * scale * derivative
        gas, by_rs = _uniform_gas(PW92, _SEITZ / third)
        x_by_rho = (4 / 3) * (local * factor - 2.0 * gradient * x_by_sigma)
        store(address(by_rho), at, keep * (x_by_rho + gas - (1 / 3) * by_rs))
        store(address(by_sigma), at, keep * density * x_by_sigma)
        store(address(energies), at, keep * density * (local * factor + gas))


@inline
def _load_spins(rho: np.ndarray, at: int) -> tuple[Any, Any, Any]:
    """A mask for the points that count, and both densities, raised to half the floor."""
    up, down = load_batch(address(rho), at), load_batch(address(rho), rho.shape[1] + at)
    keep = if_above(up + down, DENSITY_FLOOR, 1.0, 0.0)
    return keep, _at_least(up, DENSITY_FLOOR / 2), _at_least(down, DENSITY_FLOOR / 2)


@bare_kernel
def spin_lda(
    rho: np.ndarray,
    sigma: np.ndarray,
    energies: np.ndarray,
    by_rho: np.ndarray,
    by_sigma: np.ndarray,
) -> None:
    """Teter's Pade form of the LDA, for two spins."""
    points = rho.shape[1]
    for start in range(0, points, BATCH):
        at = min(start, points - BATCH)
        keep, up, down = _load_spins(rho, at)
        density, z, _, _, f, f_by_z = _spins(up, down)
        energy, by_rs, by_f = _pade(_SEITZ / cube_root(density), f)
        common, by_z = energy - (1 / 3) * by_rs, by_f * f_by_z
        store(address(by_rho), at, keep * (common + (1.0 - z) * by_z))
        store(address(by_rho), points + at, keep * (common - (1.0 + z) * by_z))
        store(address(energies), at, keep * density * energy)


@bare_kernel
def spin_pbe(
    rho: np.ndarray,
    sigma: np.ndarray,
    energies: np.ndarray,
    by_rho: np.ndarray,
    by_sigma: np.ndarray,
) -> None:
    """PBE exchange and correlation, for two spins."""
    points = rho.shape[1]
    for start in range(0, points, BATCH):
        at = min(start, points - BATCH)
        keep, up, down = _load_spins(rho, at)
        density, z, plus, minus, f, f_by_z = _spins(up, down)
        third = cube_root(density)
        rs, z3 = _SEITZ / third, z * z * z
        para, para_by_rs = _uniform_gas(_PARAMAGNETIC, rs)
        ferro, ferro_by_rs = _uniform_gas(_FERROMAGNETIC, rs)
        stiff, stiff_by_rs = _uniform_gas(_STIFFNESS, rs)
        full, partial = f * z3 * z, f * (z3 * z - 1.0) * (1 / _SPIN_CURVATURE)
        local = para + full * (ferro - para) + partial * stiff
        by_rs = para_by_rs + full * (ferro_by_rs - para_by_rs) + partial * stiff_by_rs
        full_by_z = z3 * (f_by_z * z + 4.0 * f)
        local_by_z = full_by_z * (ferro - para) + (full_by_z - f_by_z) / _SPIN_CURVATURE * stiff
        phi = 0.5 * (plus * plus + minus * minus)
        gradient = 2.0 * load_batch(address(sigma), points + at)
        for own in (at, 2 * points + at):
            gradient += load_batch(address(sigma), own)
        c, common, c_by_sigma, by_local, by_phi = _correlation(
            density, third, _at_least(gradient, 0.0), local, by_rs, phi
        )
        by_z = by_local * local_by_z + by_phi * (minus - plus) / (3.0 * phi * plus * minus)
        energy = keep * density * c
        store(address(by_sigma), points + at, 2.0 * keep * c_by_sigma)
        for spin in range(2):  # exchange is that of twice each spin's density, halved
            own, root = (down, minus) if spin else (up, plus)
            gradient = 4.0 * load_batch(address(sigma), 2 * spin * points + at)
            x, x_by_rho, x_by_sigma = _exchange(2.0 * own, third * root, gradient)
            present = if_above(own, DENSITY_FLOOR / 2, keep, 0.0)
            potential = keep * (common + ((1.0 - 2 * spin) - z) * by_z) + present * x_by_rho
            store(address(by_rho), spin * points + at, potential)
            by_own = keep * c_by_sigma + 2.0 * present * x_by_sigma
            store(address(by_sigma), 2 * spin * points + at, by_own)
            energy += 0.5 * present * x
        store(address(energies), at, energy)
