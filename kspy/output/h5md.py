"""The layout of a trajectory: H5MD 1.1, de Buyl et al., Comput. Phys. Commun. 185, 1546 (2014)."""

from __future__ import annotations

import json
from collections.abc import Iterable
from typing import Any

import h5py
import numpy as np
from ase import Atoms

from kspy import __version__
from kspy.output.frame import Frame

VERSION = 1

PARTICLES = "particles/all"
STEP = f"{PARTICLES}/position/step"
TIME = f"{PARTICLES}/position/time"
POSITION = f"{PARTICLES}/position/value"

#: For each array of a Frame, its dataset and unit.
ARRAYS: dict[str, tuple[str, str | None]] = {
    "positions": (POSITION, "Angstrom"),
    "cell": (f"{PARTICLES}/box/edges/value", "Angstrom"),
    "forces": (f"{PARTICLES}/force/value", "kJ mol-1 Angstrom-1"),
    "velocities": (f"{PARTICLES}/velocity/value", "Angstrom fs-1"),
    "stress": ("observables/stress/value", "eV Angstrom-3"),
    "mesh": ("observables/mesh/value", None),
    "cutoff": ("observables/cutoff/value", None),  # in Ry
    "kpoint_supercell": ("observables/kpoint_supercell/value", None),
}
OBSERVABLE_UNITS = {
    "potential_energy": "eV",
    "energy": "eV",
    "kinetic_energy": "eV",
    "conserved_energy": "eV",
    "thermostat_energy": "eV",
    "barostat_energy": "eV",
    "enthalpy": "eV",
    "temperature": "K",
    "volume": "Angstrom+3",
    "pressure": "GPa",
    "max_stress": "GPa",
    "max_force": "eV Angstrom-1",
    "magnetic_moment": None,  # in Bohr magnetons
    "scf_iterations": None,
    "step_seconds": "s",
}


def observable_path(name: str) -> str:
    return f"observables/{name}/value"


_UNITS = {
    TIME: "fs",
    **dict(ARRAYS.values()),
    **{observable_path(name): unit for name, unit in OBSERVABLE_UNITS.items()},
}


def dataset_values(frame: Frame) -> dict[str, np.ndarray]:
    """What a frame adds to each dataset."""
    values = {
        STEP: frame.step,
        TIME: float(frame.time),
        **{path: getattr(frame, name) for name, (path, _) in ARRAYS.items()},
        **{observable_path(name): value for name, value in frame.observables.items()},
    }
    return {path: np.asarray(value) for path, value in values.items() if value is not None}


def _fixed(text: str | list[str]) -> np.ndarray:
    """Strings of fixed length, which H5MD prescribes. h5py stores a `str` with variable length."""
    return np.array(text, dtype=np.bytes_)


def lay_out(
    file: h5py.File,
    atoms: Atoms,
    identity: dict[str, Any],
    like: Frame,
    chunk: int,
    paths: Iterable[str],
) -> None:
    """Create everything but the frames, whose datasets `paths` get `chunk` frames to a chunk."""
    file.create_group("h5md").attrs["version"] = [1, 1]
    file.create_group("h5md/author").attrs["name"] = _fixed("unknown")
    file.create_group("h5md/creator").attrs.update(name=_fixed("kspy"), version=_fixed(__version__))
    file.create_group("h5md/modules/units").attrs.update(version=[1, 0], system=_fixed("SI"))
    file.create_group("parameters").attrs.update(
        format_version=VERSION, pbc=like.pbc(atoms).astype(int)
    )
    file["parameters/identity"] = json.dumps(identity)

    particles = file.create_group(PARTICLES)
    particles["species"] = atoms.numbers
    particles.create_dataset("mass", data=atoms.get_masses()).attrs["unit"] = "u"
    boundary = "none" if like.cell is None else "periodic"
    particles.create_group("box").attrs.update(dimension=3, boundary=_fixed([boundary] * 3))

    rows = dataset_values(like)
    for path in paths:
        row = rows[path]
        dataset = file.create_dataset(
            path,
            shape=(0, *row.shape),
            maxshape=(None, *row.shape),
            chunks=(chunk, *row.shape),
            dtype=row.dtype,
            fill_time="never",
        )
        if unit := _UNITS.get(path):
            dataset.attrs["unit"] = unit  # MDAnalysis cannot read a unit of fixed length
        if "step" not in dataset.parent:
            dataset.parent["step"], dataset.parent["time"] = file[STEP], file[TIME]
