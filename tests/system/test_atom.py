from dataclasses import replace

import numpy as np
import pytest
from pyscf import dft
from pyscf_species import molecule

from kspy.errors import InputError
from kspy.system.atom import atomic_density_matrix
from kspy.system.library import load_pseudopotential, load_species
from kspy.system.radial import RadialBasis, solve_atom
from kspy.system.tables import PSEUDOPOTENTIALS


@pytest.mark.filterwarnings("ignore:Function int1e")
@pytest.mark.parametrize(
    ("symbol", "basis"),
    [
        ("H", "DZVP-GTH"),
        ("O", "TZV2P-GTH"),
        ("Si", "DZVP-MOLOPT-SR-GTH"),
        ("Fe", "SZV-MOLOPT-SR-GTH"),
    ],
)
def test_the_atom_is_the_ground_state_of_pyscfs_hamiltonian(symbol, basis):
    species = load_species(symbol, basis, "GTH-PADE")
    density = atomic_density_matrix(species)
    scf = dft.rks.RKS(molecule([species], [(0, 0, 0)], spin=None), xc="LDA_XC_TETER93")
    scf.grids.atom_grid = (120, 50)
    overlap = scf.get_ovlp()
    _, orbitals = scf.eig(scf.get_hcore() + scf.get_veff(dm=density), overlap)
    momenta = np.array([shell.l for shell in species.shells for _ in range(shell.size)])
    momenta = momenta[np.abs(orbitals).argmax(axis=0)]
    expected = np.zeros_like(density)
    for l, electrons in enumerate(species.pseudo.electrons):
        own = orbitals[:, momenta == l]
        shells = np.arange(own.shape[1]) // (2 * l + 1)
        expected += (own * np.clip(electrons / (2 * l + 1) - 2 * shells, 0, 2)) @ own.T
    np.testing.assert_allclose(density, expected, atol=2e-5)
    assert np.vdot(density, overlap) == pytest.approx(species.pseudo.charge, abs=1e-10)


def test_shells_may_come_in_any_order():
    species = load_species("O", "DZVP-GTH", "GTH-PBE")
    s1, s2, p1, p2, d = species.shells
    order = [2, 3, 4, 0, *range(8, 13), 5, 6, 7, 1]
    np.testing.assert_allclose(
        atomic_density_matrix(replace(species, shells=(p1, s1, d, p2, s2))),
        atomic_density_matrix(species)[np.ix_(order, order)],
        atol=1e-7,
    )


def test_repeated_shells_cannot_hold_more_electrons():
    species = load_species("Li", "SZV-GTH", "GTH-PBE")
    with pytest.raises(InputError, match="repeat each other"):
        atomic_density_matrix(replace(species, shells=species.shells[:1] * 2))


def test_every_atom_of_the_tables_converges_and_is_neutral():
    symbols = [e.symbol for e in PSEUDOPOTENTIALS.entries() if e.has_name("GTH-PADE")]
    assert len(symbols) == 86
    for symbol in symbols:
        pseudo = load_pseudopotential(symbol, "GTH-PADE")
        exponents = 0.03 * 2.2 ** np.arange(10)
        bases = {l: RadialBasis(pseudo, l, exponents) for l in range(4)}
        atom = solve_atom(pseudo, bases)
        assert atom.residual < 1e-8, symbol
        assert abs(atom.potential[-1]) < 1e-6, symbol  # no Coulomb tail
