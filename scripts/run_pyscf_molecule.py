"""Run a molecule through PySCF with density fitting and its gradient, at PySCF's defaults.

It imports nothing of kspy, so that its time as a process is PySCF's own. It reads the molecule as
`benchmark_defaults.py` writes it, and prints the results as JSON.
"""

import json
import sys

from pyscf import dft, gto


def main() -> None:
    given = json.load(sys.stdin)
    xc = given.pop("xc")
    scf = dft.KS(gto.M(**given, verbose=0), xc=xc).density_fit()
    energy = scf.kernel()
    results = {
        "converged": bool(scf.converged),
        "free_energy_hartree": energy,
        "forces_hartree_per_bohr": (-scf.Gradients().kernel()).tolist(),
    }
    json.dump(results, sys.stdout)


if __name__ == "__main__":
    main()
