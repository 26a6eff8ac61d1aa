"""Each invariant fails when a fault is put in, and none does on a sound but rough run."""

import re
from dataclasses import replace

import numpy as np
import pytest
from ase import Atoms
from ase.build import molecule
from ground_states import ground_state
from running import Case

from kspy import KSPy
from kspy.augmentation.sphere import Sphere
from kspy.errors import InvariantError
from kspy.grid import levels, products
from kspy.grid.product_kinds import product_kinds
from kspy.hamiltonian.ions import Ions
from kspy.solvers.diag import Diag

KEYS = {"basis": "SZV-MOLOPT-SR-GTH", "kpoints": [1, 1, 1], "multiplicity": 1, "xc": "LDA"}
GRIDS = KEYS | {"cutoff": 150, "atomic_grids": True}


def water():
    return Atoms(molecule("H2O"), cell=[4] * 3, pbc=True)


@pytest.fixture
def leaking_solver(monkeypatch):
    solve = Diag.solve

    def leaking(self, *problem):
        solution = solve(self, *problem)
        return replace(solution, density=solution.density.scaled(0.999))

    monkeypatch.setattr(Diag, "solve", leaking)


@pytest.mark.usefixtures("leaking_solver")
def test_lost_electrons_are_an_error_of_the_calculator_and_of_the_command(tmp_path, capsys):
    atoms = water()
    atoms.calc = KSPy(solver="diag", **GRIDS)
    with pytest.raises(InvariantError, match=r"Tr\(PS\) = 7.9920 electrons in place of 8"):
        atoms.get_potential_energy()
    assert not atoms.calc.results
    case = Case(tmp_path, water(), solver="diag", **GRIDS)
    assert case.run() == 3 and re.search(r"error: .*Tr\(PS\) = 7.9920", capsys.readouterr().err)
    assert not (case.folder / "results.json").exists() or not case.results.get("energy_hartree")


def test_products_that_are_counted_twice_are_an_error(monkeypatch):
    """If an atom shares its ghost's kinds of product, its hard ones go on the mesh as well."""
    for module in levels, products:
        monkeypatch.setattr(module, "kinds_between", lambda a, b: product_kinds(a.shells, b.shells))
    atoms = Atoms("Pt2", [(0, 0, 0), (1.4, 1.4, 1.4)], cell=[4.6] * 3, pbc=True)
    atoms.arrays["ghost"] = np.array([False, True])
    keys = GRIDS | {"cutoff": 300, "xc": "PBE", "electronic_temperature": "6000 K"}
    with pytest.raises(InvariantError, match=r"atomic grids holds .* density matrix 18.0000"):
        ground_state(atoms, **keys)


def test_an_atomic_grid_that_misses_charge_is_an_error(monkeypatch):
    def with_short_weights(species, splitting):
        sphere = Sphere(species, splitting)
        sphere.grid.weights *= 0.95
        return sphere

    monkeypatch.setattr("kspy.scf.engine.sphere_of", with_short_weights)
    with pytest.raises(InvariantError, match=r"atomic grid of atom 1 \(O\) holds"):
        ground_state(water(), **GRIDS)


def test_a_stress_that_is_not_finite_is_an_error(monkeypatch):
    derivatives = Ions.derivatives
    monkeypatch.setattr(
        Ions, "derivatives", lambda own: replace(derivatives(own), strain=np.full((3, 3), np.nan))
    )
    with pytest.raises(InvariantError, match="stress is not finite"):
        ground_state(water(), **GRIDS)


@pytest.mark.parametrize(
    "keys",
    [
        {"cutoff": 20, "atomic_grids": False},
        {"cutoff": 100, "atomic_grids": False},
        {"cutoff": 20},
        {"cutoff": None, "mesh": [40, 40, 9]},
        {"charge": 1, "multiplicity": 2},
        {"multiplicity": "free", "moments": {"O": 1}, "kpoints": [2, 1, 1]},
        {"solver": "foe", "scf": {"tolerance": 1e-2}},
    ],
    ids=str,
)
def test_a_rough_run_breaks_no_invariant(keys):
    assert ground_state(water(), **GRIDS | keys).converged
