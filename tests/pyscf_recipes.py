"""Water's harmonic frequencies and ammonia's inversion barrier from PySCF, for docs/recipes.md.

`python tests/pyscf_recipes.py` writes pyscf_recipes.json. It uses neither kspy nor the ASE tools
that the recipes use: the barrier is that of the planar saddle point, which symmetry fixes.
"""

import json
from pathlib import Path

import numpy as np
import pyscf
from ase.build import molecule
from ase.units import Bohr, Hartree
from pyscf.hessian.thermo import harmonic_analysis
from scipy.optimize import minimize

STORED = Path(__file__).with_suffix(".json")
METHOD = {"basis": "DZVP-MOLOPT-SR-GTH", "pseudo": "GTH-PBE", "xc": "PBE", "atom_grid": [99, 590]}
DISPLACEMENT = 0.01  # bohr


def surface(atoms):
    """The molecule, and its energy and gradient as a function of its coordinates in bohr."""
    rows = list(zip(atoms.symbols, atoms.positions / Bohr, strict=True))
    mole = pyscf.M(
        atom=rows, unit="bohr", basis=METHOD["basis"], pseudo=METHOD["pseudo"], verbose=0
    )
    scf = mole.KS(xc=METHOD["xc"])
    scf.grids.atom_grid, scf.conv_tol = tuple(METHOD["atom_grid"]), 1e-11
    scanner = scf.Gradients().as_scanner()

    def energy_and_gradient(coordinates):
        energy, gradient = scanner(mole.set_geom_(coordinates.reshape(-1, 3), inplace=False))
        assert scanner.converged
        return energy, (gradient - gradient.mean(axis=0)).ravel()

    return mole, energy_and_gradient


def stationary_point(atoms):
    start = atoms.positions.ravel() / Bohr
    return minimize(surface(atoms)[1], start, jac=True, method="BFGS", options={"gtol": 3e-5})


def frequencies(atoms):
    """In 1/cm, by central differences of the analytic gradient at PySCF's own minimum."""
    minimum, (mole, evaluate) = stationary_point(atoms).x, surface(atoms)
    steps = DISPLACEMENT * np.eye(len(minimum))
    rows = np.array([evaluate(minimum + step)[1] - evaluate(minimum - step)[1] for step in steps])
    hessian = ((rows + rows.T) / (4 * DISPLACEMENT)).reshape(len(atoms), 3, len(atoms), 3)
    mole.set_geom_(minimum.reshape(-1, 3))
    modes = harmonic_analysis(mole, hessian.transpose(0, 2, 1, 3), mass=atoms.get_masses())
    return modes["freq_wavenumber"].round(2).tolist()


def inversion_barrier():
    """In eV."""
    pyramid, planar = molecule("NH3"), molecule("NH3")
    planar.positions *= [1.07, 1.07, 0]
    return round((stationary_point(planar).fun - stationary_point(pyramid).fun) * Hartree, 5)


if __name__ == "__main__":
    stored = {
        "made_by": f"tests/pyscf_recipes.py with PySCF {pyscf.__version__}",
        **METHOD,
        "water_frequencies_per_cm": frequencies(molecule("H2O")),
        "ammonia_inversion_barrier_ev": inversion_barrier(),
    }
    lines = (f" {json.dumps(key)}: {json.dumps(value)}" for key, value in stored.items())
    STORED.write_text("{\n" + ",\n".join(lines) + "\n}\n")
