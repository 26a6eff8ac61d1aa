"""The recipe of SZ, DZ, DZP and TZDP, and the bases that it makes on demand."""

import sys

import numpy as np
import pytest
import scipy.linalg
from ase import Atoms, units
from ase.build import bulk, molecule
from ase.data import atomic_numbers
from ground_states import ground_state
from pyscf_species import molecule as pyscf_molecule
from running import Case
from tabulating import NLCC, folder_of, gth

from kspy import KSPy
from kspy.bases import making
from kspy.bases.layout import MAX_RADIUS, MIN_RADIUS, QUALITIES, default_radius, shell_counts
from kspy.bases.optimiser import Optimiser, uncontracted_shells
from kspy.bases.recipe import Recipe
from kspy.bases.references import reference, without_false_levels
from kspy.bases.systems import first_systems
from kspy.errors import InputError
from kspy.jit.store import KernelStore
from kspy.oncv.making import oncv_pseudopotential
from kspy.system.gaussians import radial_values
from kspy.system.species import Species

HYDROGEN = Atoms("H2", [(0, 0, 0), (0.3, 0.4, 0.55)])


@pytest.mark.parametrize(
    ("symbol", "name", "counts"),
    [
        ("H", "DZP", [2, 1]),
        ("H", "TZDP", [3, 2]),
        ("Si", "SZ", [1, 1]),
        ("O", "TZDP", [3, 3, 2]),
        ("Si", "DZP", [2, 2, 1]),
        ("Si", "TZDP", [3, 3, 2, 1]),
        ("I", "DZP", [2, 2, 1, 1]),
        ("Ba", "DZP", [3, 2, 2, 1]),
        ("Pd", "DZP", [3, 2, 2, 1]),  # with the 5s that its free atom lacks
        ("Cu", "SZ", [2, 1, 1]),
        ("Na", "DZ", [3, 1]),  # 2s and 2p are semicore
        ("Fe", "DZP", [3, 2, 2, 1]),
        ("Ga", "TZDP", [3, 3, 3, 1]),
    ],
)
def test_the_shells_follow_from_the_valence(symbol, name, counts):
    found = shell_counts(oncv_pseudopotential(symbol), QUALITIES[name], atomic_numbers[symbol])
    assert found == dict(enumerate(counts))


def test_the_costs_gradient_matches_differences_and_the_cost_depends_on_the_span_alone():
    exponents, counts, rng = np.array([3.0, 1.0, 0.3]), {0: 2, 1: 1}, np.random.default_rng(1)
    species = Species("H", "", uncontracted_shells(exponents, [0, 1]), gth("H"))
    references = [reference(own, {"H": species}, 75.0) for own in first_systems("H")[:2]]
    cost = Optimiser(gth("H"), exponents, counts, references).cost
    start, step = ({l: rng.normal(size=(3, n)) for l, n in counts.items()} for _ in range(2))
    above, below = (cost({l: start[l] + x * step[l] for l in counts})[0] for x in (1e-5, -1e-5))
    value, gradient, _ = cost(start)
    slope = sum(np.vdot(gradient[l], step[l]) for l in counts)
    assert slope == pytest.approx((above - below) / 2e-5, rel=1e-6)
    mixed = {l: start[l] @ rng.normal(size=(n, n)) for l, n in counts.items()}
    assert cost(mixed)[0] == pytest.approx(value, abs=1e-10)


@pytest.mark.parametrize(("norm", "energy"), [(-4e-8, 0.0), (1e-8, -1e-5), (1e-7, -1e-3)])
def test_noise_on_a_combination_with_no_norm_gives_it_no_low_level(norm, energy):
    (h,), (s,) = without_false_levels(np.diag([-0.5, energy])[None], np.diag([1, norm])[None])
    assert scipy.linalg.eigvalsh(h, s)[0] == pytest.approx(-0.5, abs=9 * abs(energy) + 2e-5)


def test_tzdp_comes_close_to_a_complete_basis():
    shells = uncontracted_shells(0.05 * 2.2 ** np.arange(9), [0])
    shells += uncontracted_shells(np.array([0.2, 0.6, 1.8, 5.4]), [1])
    complete = [Species("H", "", shells, gth("H"))] * 2
    limit = pyscf_molecule(complete, HYDROGEN.positions / units.Bohr).RKS(xc="PBE").kernel()
    assert 0 < ground_state(HYDROGEN, basis="TZDP", pseudo="GTH-PBE").free_energy - limit < 1e-3


def test_a_basis_is_made_once_with_a_bar_and_a_restart_survives_its_loss(
    tmp_path, monkeypatch, capsys
):
    def run(store, *options):
        making._kept_shells.cache_clear()
        monkeypatch.setattr(making, "user_store", lambda: KernelStore(tmp_path / store))
        assert case.run(*options) == 0
        return capsys.readouterr().out

    pseudo = folder_of(tmp_path, "upf", ["H"], core=lambda r: 0.01 * np.exp(-4 * r**2))
    keys = {"basis": "SZ", "pseudo": pseudo, "cutoff": 80, "task": "md", "md": {"steps": 1}}
    case = Case(tmp_path, HYDROGEN, **keys)
    assert run("first").count("Making the basis SZ for H") == 1
    energies = case.results["md"]["free_energy_hartree"]
    assert "Making" not in run("first", "--force", "md.steps=2")
    assert case.results["md"]["free_energy_hartree"][:2] == pytest.approx(energies, abs=1e-10)
    assert not run("second", "--restart", "md.steps=3", "--quiet")
    monkeypatch.setattr(sys.stdout, "isatty", lambda: True)
    monkeypatch.setenv("TERM", "xterm")
    assert "/5" in run("third", "--restart")


@pytest.mark.slow
def test_tzdp_carries_over_to_a_compound():
    own, large = (
        ground_state(molecule("H2O"), basis=b, pseudo="GTH-PBE") for b in ("TZDP", "QZV3P-GTH")
    )
    np.testing.assert_allclose(own.forces, large.forces, atol=3e-3)


@pytest.mark.slow
def test_silicon_has_the_all_electron_volume(tmp_path):
    """20.4575 cubic Angstrom and 88.5 GPa: Bosoni et al., Nat. Rev. Phys. 6, 45 (2024)."""
    (tmp_path / "nlcc").write_text(NLCC)
    atoms = bulk("Si", a=np.cbrt(8 * 20.4575))
    atoms.calc = KSPy(pseudo=tmp_path / "nlcc", basis="TZDP", xc="PBE", kpoints=[6, 6, 6])
    assert abs(atoms.get_stress()[0]) / units.GPa / 88.5 < 0.01


def carbon(radius):
    return making.made_species("C", "SZ", gth("C"), radius)


@pytest.mark.parametrize("radius", [pytest.param(4.0, marks=pytest.mark.slow), 6.0])
def test_overlaps_die_by_twice_the_radius(radius):
    near, far = (
        pyscf_molecule([carbon(radius)] * 2, [(0, 0, 0), (0, 0, k * radius)]).intor("int1e_ovlp")
        for k in (1, 2)
    )
    assert np.abs(near[:4, 4:]).max() > 1e-3 and np.abs(far[:4, 4:]).max() < 5e-5


@pytest.mark.parametrize("radius", [0.5, 100.0, float("nan")])
def test_an_unusable_radius_is_refused(radius):
    with pytest.raises(InputError, match="orbital_radius"):
        carbon(radius)


@pytest.mark.slow
@pytest.mark.parametrize("radius", [None, MIN_RADIUS, MAX_RADIUS])
@pytest.mark.parametrize("symbol", ["He", "Li", "F", "Na", "Ar", "Cu", "Xe", "Cs", "Gd", "Bi", "U"])
def test_gth_potentials_have_a_basis_at_any_radius(symbol, radius):
    species = making.made_species(symbol, "DZP", gth(symbol), radius)
    found = pyscf_molecule([species], [(0, 0, 0)], spin=None).intor("int1e_ovlp")
    np.testing.assert_allclose(found, np.eye(species.size), atol=1e-8)


@pytest.mark.parametrize("symbol", ["N", pytest.param("Ti", marks=pytest.mark.slow)])
def test_a_shipped_basis_is_what_the_recipe_makes(symbol):
    pseudo = oncv_pseudopotential(symbol)
    made = Recipe(symbol, pseudo, default_radius(pseudo), making.shipped_partners).shells("DZP")
    radii = np.linspace(0.1, 8, 50)
    found, shipped = (
        radial_values(own, radii) for own in (made, making.shipped_shells(symbol, "DZP"))
    )
    np.testing.assert_allclose(found, shipped, atol=0.02)
