"""A band path's names mean the points of the starting lattice, or of a symmetric one near it."""

import numpy as np
import pytest
from ase import Atoms, lattice
from ase.build import bulk, graphene
from ase.io.jsonio import read_json
from running import Case

from kspy.input.bands import band_path, strained

SETTINGS = np.eye(3), [[0, 1, 0], [1, 0, 0], [0, 0, 1]], [[1, 0, 0], [2, 1, 0], [-1, 3, 1]]
LATTICES = [
    lattice.CUB(3),
    lattice.FCC(5.43),
    lattice.BCC(2.87),
    lattice.HEX(3.2, 5.2),
    lattice.TET(4.6, 3),
    lattice.BCT(3.8, 9.5),
    lattice.ORC(3, 4, 5),
    lattice.RHL(4.7, 57),
]


def distances(path):
    """Each named point's distance from Gamma, which no rotation or choice of vectors changes."""
    points = path.special_points.items()
    return {name: np.linalg.norm(point @ path.cell.reciprocal()) for name, point in points}


def noisy(cell, size, seed):
    """The cell with a random strain, whose largest stretch is `size`."""
    strain = np.random.default_rng(seed).normal(size=(3, 3))
    return cell @ (np.eye(3) + size * (strain + strain.T) / np.linalg.norm(strain + strain.T, 2))


@pytest.mark.parametrize("ideal", LATTICES, ids=lambda ideal: ideal.name)
def test_a_cell_near_a_lattice_has_its_path_in_any_vectors(ideal):
    expected = ideal.bandpath(npoints=0)
    for seed, (setting, size) in enumerate(zip(SETTINGS, (2e-3, 3e-4, 1e-3), strict=True)):
        cell = setting @ noisy(ideal.tocell().array, size, seed)
        path = band_path(Atoms("H", cell=cell, pbc=True), None, {}, 50)
        assert path.path == expected.path
        assert distances(path) == pytest.approx(distances(expected), rel=0.01)
        np.testing.assert_array_equal(path.cell, cell)


def test_a_sheet_near_the_hexagonal_lattice_has_its_path():
    sheet = graphene(vacuum=5)
    sheet.cell[0] *= 1.001
    path = band_path(sheet, None, {}, 50)
    assert path.path == "GMKG"
    assert distances(path)["K"] == pytest.approx(2 / (3 * 2.46), rel=0.003)
    assert strained(path, 2 * sheet.cell.array).cell.rank == 2


def test_a_distorted_lattice_keeps_its_own_names():
    barely, clearly = (Atoms("H", cell=[4, 4, 4 * ratio], pbc=True) for ratio in (1.002, 1.01))
    assert band_path(clearly, None, {}, 50).path == lattice.TET(4, 5).special_path
    np.testing.assert_allclose(band_path(barely, "GZ", {}, 2).kpts[1], [0, 0, 0.5])


@pytest.mark.parametrize(
    "keys",
    [
        {"task": "relax", "relax": {"cell": True, "fmax": 0.3, "max_stress": "2 GPa"}},
        {"task": "md", "md": {"ensemble": "npt", "steps": 1}},
    ],
    ids=["relax", "npt"],
)
def test_the_names_keep_their_meaning_while_the_cell_changes(tmp_path, keys):
    """Along its bond, this silicon relaxes to a rhombohedral cell, whose L and X are others."""
    atoms = bulk("Si", a=5.28)
    atoms.positions[1] += [0.05, 0.05, 0.05]
    cheap = {"cutoff": 40, "atomic_grids": False, "kpoints": [2, 2, 2], "multiplicity": 1}
    bands = {"properties": ["bands"], "bands": {"path": "LGXW", "npoints": 9}}
    case = Case(tmp_path, atoms, **cheap, **bands, **keys)
    for flags in [], ["--restart"]:
        assert case.run(*flags) == 0
        path = read_json(case.folder / "bands.json").path
        assert np.abs(case.final.cell - atoms.cell).max() > 1e-3
        np.testing.assert_allclose(path.cell, case.final.cell)
        np.testing.assert_array_equal(path.kpts, atoms.cell.bandpath("LGXW", npoints=9).kpts)
        (case.folder / "bands.json").unlink()
