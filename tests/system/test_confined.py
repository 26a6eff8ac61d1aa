import numpy as np
import pytest
from ase import units
from ase.build import bulk
from pyscf_species import molecule

from kspy.errors import InputError
from kspy.scf.engine import Engine
from kspy.scf.model import Model
from kspy.system.confined import MAX_RADIUS, MIN_RADIUS
from kspy.system.library import load_species
from kspy.system.structure import Structure
from kspy.system.tables import PSEUDOPOTENTIALS

LARGEST = "TZV2PX-MOLOPT-GTH"


def overlap(species, *positions):
    return molecule([species] * len(positions), positions, spin=None).intor("int1e_ovlp")


@pytest.mark.parametrize(
    ("symbol", "shells"),
    [
        ("H", ["s", "ss", "ssp"]),
        ("C", ["sp", "sspp", "ssppd"]),
        ("Li", ["ss", "sss", "sssp"]),
        ("Cu", ["sd", "ssdd", "sspddf"]),
        ("Pd", ["sspd", "sssppdd", "ssspppddf"]),  # with the 5s that its free atom lacks
    ],
)
def test_shells_are_orthonormal_and_share_their_exponents(symbol, shells):
    for name, expected in zip(["SZ", "dz", "DZP"], shells, strict=True):
        species = load_species(symbol, name, "GTH-PBE")
        assert "".join("spdf"[shell.l] for shell in species.shells) == expected
        (exponents,) = {shell.exponents for shell in species.shells}
        assert len(exponents) <= (4 if symbol in "HC" else 7)
        np.testing.assert_allclose(overlap(species, (0, 0, 0)), np.eye(species.size), atol=1e-10)


@pytest.mark.parametrize("radius", [4.0, 6.0, 8.0])
def test_overlaps_die_by_twice_the_radius(radius):
    carbon = load_species("C", "SZ", "GTH-PBE", orbital_radius=radius)
    near, far = (overlap(carbon, (0, 0, 0), (0, 0, k * radius))[:4, 4:] for k in (1, 2))
    assert np.abs(near).max() > 1e-3
    assert np.abs(far).max() < 5e-5


def test_a_wide_orbital_is_the_free_atoms():
    """SZV-GTH holds the orbitals of the same pseudo-atom, as CP2K's authors solved it."""
    ours = load_species("C", "SZ", "GTH-PADE", orbital_radius=10.0)
    theirs = load_species("C", "SZV-GTH", "GTH-PADE")
    both = molecule([ours], [(0, 0, 0)]) + molecule([theirs], [(0, 0, 0)])
    assert np.abs(np.diag(both.intor("int1e_ovlp"), 4)).min() > 0.995


@pytest.mark.parametrize("radius", [0.5, 100.0, float("nan")])
def test_an_unusable_radius_is_refused(radius):
    with pytest.raises(InputError, match="orbital_radius"):
        load_species("C", "SZ", "GTH-PBE", orbital_radius=radius)


@pytest.mark.slow
@pytest.mark.parametrize("radius", [None, MIN_RADIUS, MAX_RADIUS])
def test_every_pseudopotential_has_a_basis(radius):
    for entry in PSEUDOPOTENTIALS.entries():
        if entry.names[0].startswith("GTH-PADE"):
            species = load_species(entry.symbol, "DZP", entry.names[0], orbital_radius=radius)
            found = overlap(species, (0, 0, 0))
            np.testing.assert_allclose(found, np.eye(species.size), atol=1e-8, err_msg=entry.symbol)


def ground_states(basis, structures, cutoff):
    species = {symbol: load_species(symbol, basis, "GTH-PBE") for symbol in structures[0].symbols}
    engine = Engine(Model(species, cutoff=cutoff, solver="diag", tolerance=1e-5), structures[0])
    states = [engine.compute(structure) for structure in structures]
    assert all(state.converged for state in states)
    return states


def lattice_constant(basis):
    """Of 16 atoms at the Gamma point, whose coarse sampling expands the crystal by 2%."""
    constants = (5.58, 5.66)
    crystals = [bulk("Si", a=a / units.Bohr).repeat(2) for a in constants]
    structures = [Structure(tuple(c.symbols), c.positions, c.cell.array) for c in crystals]
    pressures = [np.trace(state.stress) for state in ground_states(basis, structures, 50.0)]
    return np.polyfit(pressures, constants, 1)[1]


def water_bond(basis):
    """At an angle of 104.2 degrees."""
    lengths, half = (0.965, 0.985), np.radians(52.1)
    bonds = np.array([(0, 0, 0), (np.sin(half), 0, np.cos(half)), (-np.sin(half), 0, np.cos(half))])
    structures = [Structure(("O", "H", "H"), bonds * r / units.Bohr, None) for r in lengths]
    pulls = [np.vdot(state.forces, bonds) for state in ground_states(basis, structures, 250.0)]
    return np.polyfit(pulls, lengths, 1)[1]


@pytest.mark.slow
def test_dzp_gives_the_lattice_constant_of_silicon():
    assert lattice_constant("DZP") == pytest.approx(lattice_constant(LARGEST), rel=0.01)


@pytest.mark.slow
def test_dzp_gives_the_bond_of_water():
    assert water_bond("DZP") == pytest.approx(water_bond(LARGEST), abs=0.02)
