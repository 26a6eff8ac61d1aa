"""Run the SCF with default settings on the cases of hard_cases.py, and compare with the peers.

    python scripts/hard_systems.py [--peers] [NAME ...] [--json docs/figures/hard_systems.json]

A NAME is that of a case or of a group. The peers take hours, so their results are kept in
docs/figures/hard_peers.json; --peers runs those that it lacks, in place of kspy. CP2K has the
periodic cases, with Broyden mixing and smearing. PySCF has the molecules, with DIIS.
"""

from __future__ import annotations

import argparse
import json
import runpy
import subprocess
import sys
import tempfile
from pathlib import Path

from measuring import Results, save

import numpy as np
import yaml
from hard_cases import Case, hard_cases

from kspy.input.job import Job, job_from_keywords, to_structure
from kspy.scf.engine import Engine
from kspy.scf.guess import DensityMatrixHistory, starting_moments

_ROOT = Path(__file__).parents[1]
PEERS = _ROOT / "docs" / "figures" / "hard_peers.json"
_CP2K_CUTOFF = 400  # Ry


def run_cp2k(job: Job) -> Results:
    settings, atoms = job.settings, job.atoms.copy()
    atoms.set_initial_magnetic_moments(
        starting_moments(job.model, atoms.get_chemical_symbols()).round(3)
    )
    names = "basis", "pseudo", "xc", "charge", "multiplicity"
    keys = {name: getattr(settings, name) for name in names}
    with tempfile.TemporaryDirectory() as name:
        folder, script = Path(name), Path(__file__).with_name("run_cp2k.py")
        atoms.write(folder / "atoms.xyz")
        keys |= {"structure": "atoms.xyz", "cutoff": _CP2K_CUTOFF, "scf": {"max_iterations": 100}}
        (folder / "job.yaml").write_text(yaml.safe_dump(keys))
        command = [sys.executable, str(script), f"{name}/job.yaml", "-o", name, "--ranks", "1"]
        if subprocess.run(command, stdout=subprocess.DEVNULL).returncode:
            return {"program": "CP2K", "converged": False, "steps": None, "energy": None}
        found = json.loads((folder / "results.json").read_text())
    own = {"steps": found["scf_iterations"], "energy": found["free_energy_hartree"]}
    return {key: found[key] for key in ("program", "converged", "mesh")} | own


def run_pyscf(job: Job) -> Results:
    """With whole occupations, so its energy is an upper bound even if it has not converged."""
    import pyscf

    # By their numbers, since PySCF has other pseudopotentials under some of CP2K's names.
    build = runpy.run_path(str(_ROOT / "tests" / "pyscf_species.py"))["molecule"]
    model, structure = job.model, to_structure(job.atoms)
    species, spin = [model.species[s] for s in structure.symbols], (model.multiplicity or 1) - 1
    molecule = build(species, structure.positions, charge=model.charge, spin=spin)
    scf = (molecule.UKS if model.spins == 2 else molecule.RKS)(xc=model.xc)
    scf.grids.atom_grid, scf.max_cycle = (90, 434), 100
    guess = scf.get_init_guess(key="atom")
    if model.moments:  # each atom's block is shared out between the spins
        shares = np.array(model.moments) / molecule.atom_charges()
        roots = np.sqrt(
            1
            + np.outer([1, -1], np.repeat(shares, np.diff(molecule.aoslice_by_atom()[:, 2:])[:, 0]))
        )
        guess = sum(guess) / 2 * roots[:, :, None] * roots[:, None]
    energy = scf.kernel(guess)
    program = f"PySCF {pyscf.__version__}"
    return {
        "program": program,
        "converged": bool(scf.converged),
        "steps": scf.cycles,
        "energy": float(energy),
    }


def run_kspy(case: Case, peer: Results) -> Results:
    """`above_peer` is per atom. For CP2K, kspy's state is converged once more on the same mesh."""
    structure, history = to_structure(case.atoms), DensityMatrixHistory()
    model = job_from_keywords(case.atoms, case.keys).model
    state = Engine(model, structure, history).compute(structure)
    result = {"group": case.group, "converged": state.converged, "steps": len(state.steps)}
    result |= {"rescued": bool(state.notes), "energy": state.free_energy, "above_peer": None}
    if "mesh" in peer:
        if not peer["converged"]:  # its energy is then no bound
            return result
        model = job_from_keywords(
            case.atoms, case.keys | {"mesh": peer["mesh"], "atomic_grids": False}
        ).model
        state = Engine(model, structure, history).compute(structure)
    if peer.get("energy"):
        result["above_peer"] = (state.free_energy - peer["energy"]) / len(structure)
    return result


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("names", nargs="*", metavar="NAME")
    parser.add_argument("--peers", action="store_true")
    parser.add_argument("--json", type=Path, help="add the figures to this file")
    options = parser.parse_args()
    peers = json.loads(PEERS.read_text()) if PEERS.exists() else {}
    for case in hard_cases():
        if options.names and {case.name, case.group}.isdisjoint(options.names):
            continue
        if not options.peers:
            result = run_kspy(case, peers.get(case.name, {}))
            save(options, case.name, result)
        elif (result := peers.get(case.name, {})) == {}:
            job = job_from_keywords(case.atoms, case.keys)
            result = run_cp2k(job) if case.atoms.pbc.any() else run_pyscf(job)
            save(argparse.Namespace(json=PEERS), case.name, result)
        print(f"{case.name}: {result}", flush=True)


if __name__ == "__main__":
    main()
