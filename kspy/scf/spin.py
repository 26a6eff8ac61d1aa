"""Whether a system is magnetic, where neither the input nor the structure says."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from ase.units import Hartree, kB

from kspy.scf.adaptation import all_metals
from kspy.scf.model import Model
from kspy.solvers.smearing import SMEARINGS
from kspy.system.atom import hund_moment
from kspy.system.lattice import touching
from kspy.system.structure import GHOST, Structure

#: The 3d elements that are magnetic in most of their compounds. The others show it by their levels.
_MAGNETIC = ("Cr", "Mn", "Fe", "Co", "Ni")
#: Moments, in Bohr magnetons, that add up in size to less than this have vanished.
VANISHED = 0.02
_ROOM_KT = 300 * kB / Hartree
#: At 300 K, the entropy per atom, in k, of a density of states of 0.12 per eV and atom. A compound
#: with more is a metal, and may be a magnet.
_METALLIC = 0.01
#: The same for 2.5 states per eV and atom, from which Stoner's criterion holds in a d metal.
_STONER = 0.21
#: Above this kT, in hartree, a large semiconductor has as much entropy as a half-filled level.
_HOT = 0.003


def is_finite(structure: Structure) -> bool:
    """Whether the atoms are a molecule or a cluster, with a box around it or without."""
    return structure.cell is None or not touching(structure, structure.cell).any()


def is_bulk_metal(structure: Structure) -> bool:
    """Whether the atoms are all metals, and form a crystal, a slab or a wire."""
    return all_metals(structure) and not is_finite(structure)


def magnetic_elements(model: Model) -> list[str]:
    """The elements that call for a polarised start: Cr to Ni, and those with an open f shell."""
    present = (symbol for symbol in model.species if not symbol.endswith(GHOST))
    return [s for s in present if s in _MAGNETIC or hund_moment(model.species[s], lowest_l=3)]


def with_first_spin(model: Model, structure: Structure) -> Model:
    """The model with the spin that its first SCF starts from, and the reason."""
    odd = model.electrons(structure) % 2
    magnets = ", ".join(magnetic_elements(model))
    if model.adaptive_basis:
        reason = f"adaptive_basis needs a fixed spin, and the least is {['0', '1/2'][odd]}"
        return replace(model, multiplicity=1 + odd).because("spin", reason)
    if odd and model.kpoints.is_gamma:
        reason = "the number of electrons is odd"
        doublet = not magnets and len(structure.real) > 1 and is_finite(structure)
        return replace(model, multiplicity=2 if doublet else None).because("spin", reason)
    model = replace(model, finds_spin=True, unchecked=model.unchecked | {"spin"})
    if magnets:
        reason = f"{magnets} may be magnetic, so the spins start parallel"
        return replace(model, multiplicity=None).because("spin", reason)
    return model.because("spin", "nothing calls for it, unless a level is partly filled")


def has_open_shell(model: Model, structure: Structure, entropy: float) -> bool:
    """Whether the entropy of an SCF step without spin, in k, shows levels that spin could split.

    Each partly filled level adds to it, and a metal has (pi^2 / 3) kT times its density of states.
    """
    scale = len(structure.real) * max(model.kT / _ROOM_KT, 1.0)
    if is_bulk_metal(structure):  # too few k-points would feign a large density
        return bool(model.sampling) and not model.kpoints.is_gamma and entropy > _STONER * scale
    half_filled = float(SMEARINGS[model.smearing].entropy(np.zeros(1))[0])
    return entropy > _METALLIC * scale or (
        entropy > half_filled and (model.kT < _HOT or is_finite(structure))
    )
