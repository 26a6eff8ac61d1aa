"""Run the SCF with default settings on systems that are known to be hard, and count its steps.

python scripts/hard_systems.py [NAME ...]
"""

from __future__ import annotations

import sys
from collections.abc import Iterator
from typing import Any

import numpy as np
from ase import Atoms, build
from ase.spacegroup import crystal

from kspy.input.job import job_from_keywords, to_structure
from kspy.scf.engine import Engine

System = tuple[str, Atoms, dict[str, Any]]


def boxed(atoms: Atoms) -> Atoms:
    atoms.set_cell([6.0, 6.3, 6.6])
    return atoms


def covered(slab: Atoms, adsorbate: str | Atoms, height: float, site: str) -> Atoms:
    build.add_adsorbate(slab, adsorbate, height, site)
    return slab


def magnet(name: str, atoms: Atoms, multiplicity: int) -> Iterator[System]:
    spin = {"multiplicity": multiplicity}
    yield f"magnetic {name}", atoms.copy(), spin
    yield f"hot magnetic {name}", atoms, spin | {"electronic_temperature": 3000}


def metals() -> Iterator[System]:
    yield "Al(100) slab", build.fcc100("Al", (2, 2, 7), vacuum=6), {}
    yield "Cu(111) slab", build.fcc111("Cu", (2, 2, 3), vacuum=4), {}
    yield "Li(110) slab", build.bcc110("Li", (2, 2, 5), vacuum=5), {}
    yield "Al, 49 Å long", build.bulk("Al", cubic=True).repeat((1, 1, 12)), {}
    yield "Li, 42 Å long", build.bulk("Li", cubic=True).repeat((1, 1, 12)), {}
    yield from magnet("Fe", build.bulk("Fe", cubic=True).repeat((2, 2, 1)), 19)
    yield from magnet("Ni", build.bulk("Ni", cubic=True), 3)
    yield "O on Al(111)", covered(build.fcc111("Al", (2, 2, 3), vacuum=4), "O", 0.8, "fcc"), {}
    carbonyl = Atoms("CO", [[0, 0, 0], [0, 0, 1.15]])
    yield (
        "CO on Au(111)",
        covered(build.fcc111("Au", (2, 2, 2), vacuum=4), carbonyl, 2, "ontop"),
        {},
    )


def solids() -> Iterator[System]:
    sites, cell = [(0, 0, 0), (0.305, 0.305, 0)], [4.59, 4.59, 2.96, 90, 90, 90]
    yield "TiO2", crystal(["Ti", "O"], sites, spacegroup=136, cellpar=cell).repeat((1, 1, 2)), {}
    yield "ZnO", build.bulk("ZnO", "wurtzite", a=3.25, c=5.2).repeat((2, 1, 1)), {}
    yield from magnet("NiO", build.bulk("NiO", "rocksalt", a=4.17, cubic=True), 9)
    yield "Si vacancy", build.bulk("Si", cubic=True).repeat(2)[1:], {}
    diamond = build.bulk("C", cubic=True).repeat((2, 2, 1))[1:]
    diamond.symbols[0] = "N"
    yield "NV- centre in diamond", diamond, {"charge": -1, "multiplicity": 3}
    yield "Si(100), bare", build.diamond100("Si", (2, 2, 6), vacuum=5), {}
    yield "zigzag ribbon", build.graphene_nanoribbon(3, 4, "zigzag", True, vacuum=4), {}
    yield "H chain", Atoms("H40", np.outer(range(40), [0, 0, 1.0]), cell=[5, 5, 40]), {}


def radicals() -> Iterator[System]:
    for formula in ("NO", "OH", "NO2", "CN"):
        yield formula, boxed(build.molecule(formula)), {"multiplicity": 2}
    yield "C atom", boxed(Atoms("C")), {"multiplicity": 3}
    yield from magnet("Fe atom", boxed(Atoms("Fe")), 5)
    yield "Cr2", boxed(Atoms("Cr2", [[0, 0, 0], [0, 0, 1.68]])), {}


def main() -> None:
    print("| system | atoms | SCF steps |\n|---|---|---|")
    for name, atoms, keywords in (*metals(), *solids(), *radicals()):
        if sys.argv[1:] and not any(name.startswith(word) for word in sys.argv[1:]):
            continue
        atoms.pbc = True
        atoms.rattle(0.02, seed=1)
        structure = to_structure(atoms)
        state = Engine(job_from_keywords(atoms, keywords).model, structure).compute(structure)
        steps = len(state.steps) if state.converged else "not converged"
        print(f"| {name} | {len(atoms)} | {steps} |", flush=True)


if __name__ == "__main__":
    main()
