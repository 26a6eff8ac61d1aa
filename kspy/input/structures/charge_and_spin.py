"""The charge and the spin that a file states, as `atoms.info` holds them.

`info["charge"]` is the net charge of the file's own cell. `info["multiplicity"]` is 2S + 1, or
`FREE` for spin polarisation with no fixed total. Each is absent unless the file states it.
"""

from __future__ import annotations

from collections.abc import Iterable
from numbers import Real

import numpy as np
from ase import Atoms
from ase.data import ground_state_magnetic_moments

from kspy.input.ghosts import ghosts_of
from kspy.input.structures.reading import Reading

FREE = "free"
#: Charges and spins that were rounded for printing add up to a whole number within this.
_ROUNDING = 0.02
#: The limit on a charge or a multiplicity, as in the input.
_LARGEST = 10**6


def _is_whole(value: float) -> bool:
    return bool(abs(value - np.rint(value)) < _ROUNDING)


def fits_electrons(atoms: Atoms, multiplicity: float, charge: float) -> bool:
    """Whether the multiplicity is odd for an even number of electrons, and even for an odd one."""
    electrons = atoms.numbers[~ghosts_of(atoms)].sum() - charge
    return bool(multiplicity >= 1 and (electrons + multiplicity) % 2 == 1)


def hund_moments(atoms: Atoms) -> np.ndarray:
    """The moment of each free atom in its ground state, in Bohr magnetons."""
    table = np.nan_to_num(ground_state_magnetic_moments)
    return table[np.minimum(atoms.numbers, len(table) - 1)]


def add_up_partial_charges(atoms: Atoms, charges: Iterable[float], reading: Reading) -> None:
    """Take the sum of a force field's charges for the net charge, if it is a whole number."""
    total = sum(charges)
    if not abs(total) > 0.5:
        return
    if _is_whole(total):
        atoms.info["charge"] = round(total)
    else:
        reading.warnings.append(
            f"its partial charges add up to {total:.3g}, which is no whole number, so they are "
            "not used. If it is an ion, give its `charge`."
        )


def settle_charge_and_spin(atoms: Atoms, reading: Reading) -> None:
    """Bring what a reader found to whole numbers. A fractional charge stays, to be refused."""
    info = atoms.info
    for key in ("charge", "multiplicity", "mult", "spin"):
        if isinstance(value := info.get(key), Real) and not abs(float(value)) <= _LARGEST:
            raise ValueError(f"its {key} is over the limit of {_LARGEST:,}; correct it.")
    charge = info.pop("charge", None)
    if isinstance(charge, Real):
        info["charge"] = round(float(charge)) if _is_whole(float(charge)) else float(charge)
    stated = info.pop("multiplicity", info.pop("mult", None))
    if stated is None and isinstance(spin := info.pop("spin", None), Real):
        stated = _multiplicity_of_spin(atoms, float(spin), reading)
    if isinstance(stated, str) and stated.lower() == FREE:
        info["multiplicity"] = FREE
    elif isinstance(stated, Real) and float(stated) > 0.5:
        whole = _is_whole(float(stated))
        info["multiplicity"] = round(float(stated)) if whole else FREE
        if not whole:
            reading.warnings.append(
                f"its total moment of {float(stated) - 1:g} is no whole number, so it is left free."
            )


def _multiplicity_of_spin(atoms: Atoms, spin: float, reading: Reading) -> float | None:
    """2S + 1 from a `spin`, which is that to some programs, and 2S or S to others.

    Of the first two, only one fits the number of electrons.
    """
    for multiplicity in (spin, spin + 1) if spin.is_integer() else (2 * spin + 1,):
        if fits_electrons(atoms, multiplicity, atoms.info.get("charge", 0)):
            reading.notes.append(f"reading its spin of {spin:g} as multiplicity {multiplicity:g}.")
            return multiplicity
    reading.warnings.append(
        f"its spin of {spin:g} does not fit its electrons, and is not used; give `multiplicity`."
    )
    return None
