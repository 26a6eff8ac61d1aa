"""Every other format, through ASE."""

from __future__ import annotations

import warnings
from pathlib import Path

import ase.io
import numpy as np
from ase import Atoms
from ase.io.formats import filetype, ioformats

from kspy.input.structures.labels import labelled_atoms
from kspy.input.structures.reading import Reading, check_count, check_occupancies


def guess_format(path: Path) -> str | None:
    """ASE's name for it. The path is absolute, or ASE might take it for a database server."""
    try:
        name = filetype(str(path.absolute()))
    except Exception:
        return None
    return name if name in ioformats and ioformats[name].can_read else None


def read_foreign(path: Path, name: str, reading: Reading) -> Atoms:
    with warnings.catch_warnings(record=True) as warned:
        warnings.simplefilter("ignore")
        warnings.simplefilter("default", UserWarning)
        try:
            frames = ase.io.read(
                path.absolute(), ":", name, parallel=False, do_not_split_by_at_sign=True
            )
        except Exception as error:  # its readers raise every kind
            raise ValueError(
                f"ASE cannot read it as {name} ({type(error).__name__}: {str(error)[:100]!r}). "
                "Check that it is not truncated, or convert it to extended XYZ."
            ) from None
    reading.notes += [f"ASE warns: {str(each.message)[:200]!r}" for each in warned[:3]]
    atoms = frames[reading.pick(len(frames))]
    assert isinstance(atoms, Atoms)
    check_count(len(atoms))
    atoms.calc = None
    if name.startswith("lammps") and np.array_equal(atoms.arrays.get("type", ()), atoms.numbers):
        raise ValueError("it has atom types but no elements; add its masses or elements.")
    if name == "gromacs" and atoms.has("atomtypes"):
        cell = atoms.cell.array if atoms.cell.rank == 3 else None
        named = labelled_atoms(
            atoms.arrays["atomtypes"].tolist(), atoms.positions, cell, reading.notes
        )
        named.set_velocities(atoms.get_velocities())
        atoms = named
    shares = atoms.info.get("occupancy")
    for site in shares.values() if isinstance(shares, dict) else ():
        check_occupancies(list(site.values()), list(site))
    kind = "periodic" if atoms.pbc.any() else "not periodic"
    reading.notes.append(f"ASE reads it as {name}: {atoms.get_chemical_formula()}, {kind}.")
    return atoms
