"""The levels along a path of k-points, in the final density's potential, as ASE stores them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from ase import units

from kspy.linalg.blocks import BlockMatrix
from kspy.output.files import replacing
from kspy.output.properties.levels import lacks_memory
from kspy.output.properties.spectrum import band_edges
from kspy.scf.levels import levels_at
from kspy.system.kpoints import KMesh

if TYPE_CHECKING:
    from ase.dft.kpoints import BandPath

BANDS = "bands.json"


@dataclass(frozen=True)
class BandProblem:
    """A path, with S and each spin's H by cell, in a form that holds at any k-point."""

    path: BandPath
    overlap: BlockMatrix
    hamiltonians: Sequence[BlockMatrix]


def write_bands(
    folder: Path, problem: BandProblem, mesh: KMesh, states: list[float], potential: float | None
) -> tuple[list[Path], dict[str, Any]]:
    """Write bands.json. Returns its path, and the gap over the path and the mesh together.

    The file's reference energy is the top of the valence band, or a metal's chemical potential.
    """
    from ase.io.jsonio import write_json
    from ase.spectrum.band_structure import BandStructure  # slow to import

    along = len(problem.path.kpts)
    points = np.vstack([problem.path.kpts, mesh.points()[0]])
    if lacks_memory(problem.overlap.pattern.dimension, len(points), "The bands"):
        return [], {}
    levels = levels_at(points, problem.overlap, problem.hamiltonians)
    found = band_edges(levels, np.ones(len(points)), points, states)
    reference = (
        potential if potential is not None and not found["gap_ev"] else found["homo_hartree"]
    )
    bands = BandStructure(
        problem.path, levels[:, :along] * units.Hartree, reference * units.Hartree
    )
    with replacing(folder / BANDS) as draft:
        write_json(draft, bands)
    keys = "gap_ev", "gap_is_direct", "direct_gap_ev", "homo_kpoint", "lumo_kpoint"
    return [folder / BANDS], {"bands": {key: found[key] for key in keys}}
