"""What a user may ask for beyond energy and forces. All of it comes from H, S, P and the density,
so it is the same with every solver."""

from __future__ import annotations

from collections.abc import Collection
from pathlib import Path
from typing import Any

from kspy.output.properties.bands import BandProblem, write_bands
from kspy.output.properties.cube import write_cubes
from kspy.output.properties.dos import write_density_of_states, write_projected_density_of_states
from kspy.output.properties.matrices import write_matrices
from kspy.output.properties.mulliken import mulliken_results
from kspy.output.properties.spectrum import filled_states, spectrum_results
from kspy.scf.model import Model
from kspy.scf.records import Electrons, GroundState
from kspy.system.structure import Structure


def write_properties(
    wanted: Collection[str],
    folder: Path,
    model: Model,
    structure: Structure,
    state: GroundState,
    electrons: Electrons,
    bands: BandProblem | None = None,
) -> dict[str, Any]:
    """Write the files of the wanted properties, and return their keys for results.json."""
    results: dict[str, Any] = {}
    files: list[Path] = []
    charges = [model.species[symbol].pseudo.charge for symbol in structure.symbols]
    if "mulliken" in wanted:
        results |= mulliken_results(electrons, charges)
    if "cube" in wanted:
        files += write_cubes(folder, structure, charges, electrons)
    if "matrices" in wanted:
        files += write_matrices(folder, electrons)
        results["basis_shells"] = {
            symbol: [shell.l for shell in model.species[symbol].shells]
            for symbol in dict.fromkeys(structure.symbols)
        }
    if not {"gap", "dos", "pdos"}.isdisjoint(wanted):
        results |= spectrum_results(
            electrons, state.solver, free_spin=model.free_spin, kpoints=model.kpoints
        )
    if "dos" in wanted:
        files += write_density_of_states(folder, results)
    if "pdos" in wanted:
        files += write_projected_density_of_states(folder, model, structure.symbols, electrons)
    if bands:
        states = filled_states(electrons, model.free_spin)
        written, gap = write_bands(folder, bands, model.kpoints, states, state.chemical_potential)
        files, results = files + written, results | gap
    return results | {"property_files": [path.name for path in files]}
