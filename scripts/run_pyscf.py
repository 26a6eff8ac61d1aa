"""Run a periodic, closed-shell kspy input through PySCF's multigrid code, with forces."""

import argparse
import json
import time
from pathlib import Path

from pyscf.pbc import gto
from pyscf.pbc.dft import multigrid
from pyscf.pbc.grad import rks
from pyscf.pbc.scf.addons import smearing_

from kspy.hamiltonian.functionals import NAMED
from kspy.input.job import load_job


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("input", type=Path)
    parser.add_argument("-o", "--output", type=Path, required=True)
    parser.add_argument("--set", action="append", default=[], metavar="KEY=VALUE")
    options = parser.parse_args()
    job = load_job(options.input, options.set)
    model, start = job.model, time.perf_counter()
    cell = gto.M(
        atom=list(zip(job.atoms.symbols, job.atoms.positions, strict=True)),
        a=job.atoms.cell.array,
        basis={symbol: own.basis_name for symbol, own in model.species.items()},
        pseudo={symbol: own.pseudo.name for symbol, own in model.species.items()},
        mesh=model.mesh,
        use_loose_rcut=True,
        use_particle_mesh_ewald=True,
        verbose=0,
    )
    scf = cell.RKS(xc=NAMED.get(model.xc, model.xc))
    scf._numint = multigrid.MultiGridNumInt2(cell)
    scf.conv_tol, scf.init_guess = 1e-7, "atom"
    if model.kT:
        smearing_(scf, sigma=model.kT)
    energy = scf.kernel()
    forces = -rks.Gradients(scf).kernel()
    results = {
        "method": "multigrid",
        "converged": bool(scf.converged),
        "scf_iterations": scf.cycles,
        "free_energy_hartree": scf.e_free if model.kT else energy,
        "forces_hartree_per_bohr": forces.tolist(),
        "timings": {"total": time.perf_counter() - start},
    }
    (options.output / "results.json").write_text(json.dumps(results))


if __name__ == "__main__":
    main()
