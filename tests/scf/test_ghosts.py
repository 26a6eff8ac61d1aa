"""Ghost atoms, against PySCF's. `python tests/scf/test_ghosts.py` prints the reference values."""

import ase.io
import numpy as np
import pytest
from ase import Atoms, units
from ase.collections import s22
from ground_states import direction, engine_for, ground_state, moved, skewed, slope, strained
from running import Case

from kspy import KSPy
from kspy.augmentation.splitting import Splitting
from kspy.cli import main
from kspy.input.ghosts import labels_of
from kspy.input.job import job_from_keywords, to_structure

GHOSTS = [], ["1-3"], ["4-6"]
#: In hartree, with PBE and DZVP-MOLOPT-SR-GTH: of S22's water dimer, and with those ghosts.
PYSCF = -34.44690625, -17.21965433, -17.21966231
slow = pytest.mark.slow


def with_pyscf(ghosts):
    from pyscf import gto

    atoms = job_from_keywords(s22["Water_dimer"], {"ghosts": ghosts}).atoms
    labels = ["ghost-" * ("_" in label) + label[0] for label in labels_of(atoms)]
    mole = gto.M(
        atom=list(zip(labels, atoms.positions, strict=True)),
        basis={label: gto.basis.load("DZVP-MOLOPT-SR-GTH", label[-1]) for label in labels},
        pseudo={"O": "GTH-PBE", "H": "GTH-PBE"},
        verbose=0,
    )
    scf = mole.KS(xc="PBE")
    scf.grids.atom_grid = 120, 590
    return scf.kernel()


def test_the_counterpoise_corrected_water_dimer_is_pyscfs():
    atoms, energies = s22["Water_dimer"], []
    for ghosts in GHOSTS:
        atoms.calc = KSPy(ghosts=ghosts, pseudo="GTH-PBE")
        energies.append(atoms.get_potential_energy())
    errors = np.subtract(energies, np.multiply(PYSCF, units.Hartree))
    assert abs(errors @ [1, -1, -1]) < 0.02 * units.kcal / units.mol
    assert np.abs(errors).max() < 2e-4 * units.Hartree


@pytest.mark.parametrize(
    ("symbol", "cutoff"),
    [("Pt", 300), *(pytest.param(*case, marks=slow) for case in [("Pd", 300), ("Fe", 400)])],
)
def test_a_ghost_whose_primitives_split_unlike_its_elements_is_as_on_a_plain_mesh(symbol, cutoff):
    """With d electrons a primitive can be hard on the atom, and soft on its ghost."""
    atoms = Atoms(2 * symbol, [(0.1, 0.2, 0), (1.3, 1.4, 1.5)], cell=[4.6] * 3, pbc=True)
    atoms.arrays["ghost"] = np.array([False, True])
    keys = {"kpoints": [1, 1, 1], "multiplicity": 1, "electronic_temperature": "6000 K"}
    keys["basis"] = "SZV-MOLOPT-SR-GTH"
    species = job_from_keywords(atoms, keys).model.species.values()
    real, ghost = map(Splitting(cutoff / 2).hard_exponents, species)
    assert len(real) > len(ghost)
    state = ground_state(atoms, cutoff=cutoff, atomic_grids=True, **keys)
    plain = ground_state(atoms, cutoff=3 * cutoff, atomic_grids=False, **keys)
    assert state.free_energy == pytest.approx(plain.free_energy, abs=1e-4)
    np.testing.assert_allclose(state.forces, plain.forces, atol=3e-4)


def test_forces_and_stress_with_a_ghost_match_differences():
    keys = {"ghosts": ["C"], "basis": "DZ", "dispersion": "d3", "kpoints": [2, 1, 1]}
    atoms = job_from_keywords(skewed(), keys).atoms
    engine = engine_for(atoms, precision="tight", electronic_temperature=8000, **keys)
    structure = to_structure(atoms)
    state, move, strain = engine.compute(structure), direction((2, 3)), direction((3, 3), 1)
    by_move = slope(lambda x: engine.compute(moved(structure, x * move)).free_energy, 4e-3)
    by_strain = slope(lambda x: engine.compute(strained(structure, x * strain)).free_energy, 1e-3)
    assert engine.plan.n_electrons == 4 and abs(by_move) > 3e-5
    assert -np.vdot(state.forces, move) == pytest.approx(by_move, abs=1e-6)
    volume = abs(np.linalg.det(structure.cell))
    assert np.vdot(state.stress, strain) == pytest.approx(by_strain / volume, abs=1e-7)


def test_ghosts_stay_put_and_stay_ghosts(tmp_path, capsys):
    keys = {"task": "md", "md": {"steps": 2}, "properties": ["mulliken", "cube", "pdos"]}
    case = Case(tmp_path, s22["Water_dimer"], ghosts=["4-6"], cutoff=100, multiplicity=3, **keys)
    assert case.run() == 0
    assert np.ptp(case.read(), axis=0).any(axis=1).tolist() == [True] * 3 + [False] * 3
    assert sum(case.results["mulliken_charges_e"]) == pytest.approx(0, abs=1e-6)
    assert case.run("--restart", "ghosts=[4]") == 2 and "ghosts" in capsys.readouterr().err
    assert main(["convert", str(case.folder), "-o", str(tmp_path / "all.xyz")]) == 0
    again = Case(tmp_path / "again", structure=str(case.folder / "final.xyz"), cutoff=100)
    assert again.run() == 0 and again.results["n_electrons"] == 8
    assert labels_of(ase.io.read(tmp_path / "all.xyz"))[2:5] == ("H", "O_ghost", "H_ghost")


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"ghosts": ["1-6"]}, "every atom is a ghost"),
        ({"ghosts": [7]}, "no atom 7"),
        ({"ghosts": [1], "adaptive_basis": True}, "does not work with ghosts"),
    ],
)
def test_bad_ghosts_are_refused(tmp_path, capsys, keys, message):
    assert Case(tmp_path, s22["Water_dimer"], **keys).run() == 2
    assert message in capsys.readouterr().err


if __name__ == "__main__":
    print([round(with_pyscf(ghosts), 8) for ghosts in GHOSTS])
