"""Stochastic cell rescaling: Bernetti and Bussi, J. Chem. Phys. 153, 114107 (2020).

The square root x of the volume V diffuses, while the fractional coordinates and the momenta stay:

    dx = (x / 2Bt) (P_static + (n + 1/2) kT / V - P) dt + sqrt(kT / 2Bt) dW.

P is the external pressure, P_static = -dF/dV, B the assumed bulk modulus and t the time constant.
The stationary distribution is V^n exp(-(F + PV) / kT), whatever B and t. Here n is the number of
free coordinates for each strained direction, so that the mean of the instantaneous pressure is P.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
from ase import Atoms, units

from kspy.errors import InputError
from kspy.input.settings import Dynamics as DynamicsSettings
from kspy.tasks.cell_strain import cell_strain

#: A step that changes the volume by a larger fraction shows that the integration is unstable.
_LARGEST_STEP = 0.3
#: Steps that it takes to tell the response of the pressure to the volume from its other changes.
_FEWEST_SAMPLES = 20
#: In GPa, as water's. A softer guess would let a small cell of liquid or gas jump in volume.
_SOFTEST = 2.0
#: dB/dP, which is near 4 in most solids: a cell that is yet to be compressed will be stiffer.
_STIFFENING = 4.0
_ONE_ATOM_CONSTRAINTS = {"FixAtoms", "FixCartesian", "FixScaled", "FixedLine", "FixedPlane"}


class Barostat:
    """Scales all periodic directions alike. Pressures are in eV/Angstrom^3."""

    def __init__(self, atoms: Atoms, settings: DynamicsSettings, pressure: float) -> None:
        self.pressure, self._kT = pressure, units.kB * settings.temperature
        self._strain = cell_strain(atoms, "md.ensemble: npt", pressure)
        self._exponent = _free_coordinates(atoms, self._strain.projector) / self._strain.dimensions
        self._step_fraction = settings.timestep / settings.barostat_time
        #: The assumed B. Where the input gives none, the dynamics sets it at its start.
        self.modulus = (settings.bulk_modulus or _SOFTEST) * units.GPa

    @property
    def _mobility(self) -> float:
        """dt / Bt: the change of ln V in one step, for a unit of excess pressure."""
        return self._step_fraction / self.modulus

    def _excess_pressure(self, atoms: Atoms) -> float:
        """P_static + (n + 1/2) kT / V - P, which drives the volume."""
        thermal = (self._exponent + 0.5) * self._kT / atoms.get_volume()
        return self._strain.pressure(atoms) + thermal - self.pressure

    def stiffness(self, atoms: Atoms, squeezed: Atoms) -> float:
        """-dP/d(ln V) at fixed fractional coordinates, as the run is expected to meet it.

        `squeezed` are the atoms in a slightly smaller cell. Both have calculators with results.
        """
        excess = self._excess_pressure(atoms)
        measured = (self._excess_pressure(squeezed) - excess) / math.log(
            atoms.get_volume() / squeezed.get_volume()
        )
        return max(measured, 0) + _STIFFENING * max(-excess, 0)

    def fitting_modulus(self, atoms: Atoms, stiffness: float) -> float:
        """A B with which the volume relaxes in about the time constant, and never in a jump."""
        return max(stiffness, abs(self._excess_pressure(atoms)), _SOFTEST * units.GPa)

    def draw_volume(self, atoms: Atoms, random: np.random.Generator) -> float:
        """The volume one time step on. The atoms' calculator has their forces and stress."""
        volume = atoms.get_volume()
        excess = self._excess_pressure(atoms)
        noise = math.sqrt(self._mobility * self._kT / (2 * volume)) * random.standard_normal()
        change = self._mobility * excess / 2 + noise  # of x, as a fraction
        if not 2 * abs(change) < _LARGEST_STEP:
            raise InputError(
                f"the barostat would change the volume by {2 * change:+.0%} in one step; check "
                "`pressure`, or raise md.barostat_time."
            )
        return volume * (1 + change) ** 2

    def rescale(self, atoms: Atoms, volume: float) -> None:
        self._strain.scale(atoms, volume / atoms.get_volume())

    def enthalpy_slope(self, atoms: Atoms) -> float:
        """d(F + PV)/dx. Its integral over x is the work that the barostat does."""
        return 2 * math.sqrt(atoms.get_volume()) * (self.pressure - self._strain.pressure(atoms))

    def instantaneous_pressure(self, atoms: Atoms) -> float:
        """P_static plus the pressure of the atoms' motion, along the strained directions."""
        strain = self._strain
        twice_kinetic = np.sum(atoms.get_momenta() @ strain.projector * atoms.get_velocities())
        return strain.pressure(atoms) + twice_kinetic / (strain.dimensions * atoms.get_volume())

    def damping(self, stiffness: float) -> float:
        """The fraction a of an excess pressure that one step removes.

        The finite step makes the variance of the volume too large by the factor 1 / (1 - a / 2).
        """
        return self._mobility * stiffness


def fitted_stiffness(volumes: Sequence[float], pressures: Sequence[float]) -> float:
    """-dP/d(ln V) from the steps of a run; 0 if they are too few."""
    if len(volumes) <= _FEWEST_SAMPLES:
        return 0.0
    return -float(np.polyfit(np.diff(np.log(volumes)), np.diff(pressures), 1)[0])


def _free_coordinates(atoms: Atoms, projector: np.ndarray) -> float:
    """The number of free coordinates along the strained directions.

    Raises InputError for a constraint that a strain would break.
    """
    if others := {type(each).__name__ for each in atoms.constraints} - _ONE_ATOM_CONSTRAINTS:
        raise InputError(
            f"md.ensemble: npt does not work with the structure's constraint {min(others)}, whose "
            "forces are not in the stress; remove it, or use nvt."
        )
    if not atoms.constraints:  # the centre of mass is at rest
        return (len(atoms) - 1) * float(np.trace(projector))
    probe, count = atoms.copy(), 0.0
    for direction in projector:
        probe.set_momenta(np.tile(direction, (len(atoms), 1)))
        free = probe.get_momenta()
        if not np.allclose(free @ projector, free, atol=1e-6):
            raise InputError(
                "md.ensemble: npt does not work with an atom that is held to a line or a plane at "
                "a slant to the periodic vectors; fix it wholly, free it, or use nvt."
            )
        count += float(np.sum(free @ direction))
    return count
