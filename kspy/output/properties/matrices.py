"""H, S and P as files that `scipy.sparse.load_npz` reads."""

from __future__ import annotations

from pathlib import Path
from zipfile import ZipFile

import numpy as np
import scipy.sparse

from kspy.linalg.blocks import BlockMatrix
from kspy.output.files import replacing
from kspy.scf.records import Electrons

VERSION = 1


def write_matrices(folder: Path, electrons: Electrons) -> list[Path]:
    spins = ("",) if len(electrons.hamiltonians) == 1 else ("_up", "_down")
    matrices = {"overlap": electrons.overlap}
    for index, spin in enumerate(spins):
        matrices[f"hamiltonian{spin}"] = electrons.hamiltonians[index]
        matrices[f"density_matrix{spin}"] = electrons.density_matrices[index]
    return [_write(folder / f"{name}.npz", matrix) for name, matrix in matrices.items()]


def _write(path: Path, matrix: BlockMatrix) -> Path:
    with replacing(path) as draft:
        with draft.open("wb") as file:
            scipy.sparse.save_npz(file, matrix.to_csr(), compressed=False)
        with ZipFile(draft, "a") as archive, archive.open("format_version.npy", "w") as member:
            np.save(member, VERSION)
    return path
