"""Reading a trajectory, finished or not."""

from __future__ import annotations

import json
from functools import cached_property
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from ase import Atoms

from kspy.errors import InputError
from kspy.input.ghosts import add_ghosts
from kspy.output import h5md, identity_keys
from kspy.output.frame import Frame


class Trajectory:
    """The frames that a file held when it was opened."""

    def __init__(self, path: Path) -> None:
        try:
            self._file = h5py.File(path, "r", locking=False, rdcc_nbytes=0)
            version = self._file["parameters"].attrs["format_version"]
            if version <= h5md.VERSION:
                self._length = len(self._file[h5md.POSITION])
        except FileNotFoundError:
            raise InputError(f"{path}: no such file. Only md and relax write one.") from None
        except (OSError, KeyError) as error:
            raise InputError(f"{path}: not a readable kspy trajectory ({error}).") from None
        if version > h5md.VERSION:
            raise InputError(f"{path}: has the format version {version}. Upgrade kspy to read it.")
        paths = {name: h5md.observable_path(name) for name in h5md.OBSERVABLE_UNITS}
        self._scalars = self._present(paths)
        self._arrays = self._present({name: path for name, (path, _) in h5md.ARRAYS.items()})

    def _present(self, paths: dict[str, str]) -> dict[str, h5py.Dataset]:
        return {name: self._file[path] for name, path in paths.items() if path in self._file}

    def __enter__(self) -> Trajectory:
        return self

    def __exit__(self, *_: object) -> None:
        self._file.close()

    def __len__(self) -> int:
        return self._length

    def __getitem__(self, index: int) -> Frame:
        index = range(len(self))[index]
        arrays: dict[str, Any] = dict.fromkeys(h5md.ARRAYS)
        arrays.update({name: dataset[index] for name, dataset in self._arrays.items()})
        if arrays["mesh"] is not None:
            arrays["mesh"] = tuple(arrays["mesh"].tolist())
        if arrays["kpoint_supercell"] is not None:
            arrays["kpoint_supercell"] = tuple(map(tuple, arrays["kpoint_supercell"].tolist()))
        return Frame(
            step=int(self._file[h5md.STEP][index]),
            time=float(self._file[h5md.TIME][index]),
            observables={name: values[index].item() for name, values in self._scalars.items()},
            **arrays,
        )

    def atoms(self, index: int) -> Atoms:
        """A frame in ASE's units, with its energy, forces and stress."""
        frame, particles = self[index], self._file[h5md.PARTICLES]
        atoms = Atoms(
            numbers=particles["species"][:],
            masses=particles["mass"][:],
            pbc=self._file["parameters"].attrs.get("pbc", frame.cell is not None),
            info={"step": frame.step},
        )
        add_ghosts(atoms, np.isin(np.arange(len(atoms)), self._ghosts))
        if frame.velocities is not None:
            atoms.info["time_fs"] = frame.time
        return frame.impose(atoms)

    @cached_property
    def _ghosts(self) -> list[int]:
        return (
            self.identity().get(identity_keys.GHOSTS, [])
            if "parameters/identity" in self._file
            else []
        )

    def observables(self) -> dict[str, list[float]]:
        """Each scalar observable over all frames, and `time`."""
        datasets = {"time": self._file[h5md.TIME], **self._scalars}
        return {name: values[: len(self)].tolist() for name, values in datasets.items()}

    def identity(self) -> dict[str, Any]:
        return json.loads(self._file["parameters/identity"][()])
