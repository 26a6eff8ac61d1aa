"""The pseudopotentials that kspy makes, and its checks of them."""

from dataclasses import replace

import numpy as np
import pytest
from ase import Atoms
from ase.data import chemical_symbols

from kspy.cli import main
from kspy.errors import InputError
from kspy.hamiltonian.functional_names import canonical_name
from kspy.hamiltonian.functionals import create_functional
from kspy.input.job import job_from_keywords
from kspy.oncv import checks
from kspy.oncv.choices import table
from kspy.oncv.generator import pseudo_atom, pseudopotential
from kspy.oncv.log_grid import WEIGHTS
from kspy.oncv.making import F_IN_CORE, generated, oncv_pseudopotential
from kspy.system.library import load_pseudopotential
from kspy.system.pseudo_atom import unconfined_atom

PBE = create_functional("PBE")


def fault_of(pseudo, atom):
    return checks.fault(checks.errors_of(pseudo, atom, checks.true_poles(atom)))


def test_the_table_has_every_element_to_radon_with_all_its_electrons():
    assert {choices.symbol for choices in table().values()} == set(chemical_symbols[1:87])
    for choices in table().values():
        electrons = sum(choices.core.values()) + sum(choices.electrons)
        assert chemical_symbols[electrons] == choices.symbol


@pytest.mark.parametrize("symbol", ["H", "O", "Si", "Fe", "I", "Ce", "Au", "Pb"])
def test_the_lda_atom_has_the_all_electron_levels_in_gaussians(symbol):
    """That atom is solved self-consistently, by the code that starts an SCF."""
    pseudo, atom, _ = generated(symbol, "LDA")
    bases, solved = unconfined_atom(pseudo)
    for l, orbitals in solved.orbitals.items():
        true = [atom.atom.waves[shell].energy for shell, _ in atom.choices.valence if shell[1] == l]
        found = bases[l].solve(solved.potential)[0][: orbitals.shape[1]]
        np.testing.assert_allclose(found, true, atol=3e-3 if symbol in ("Fe", "Ce") else 6e-4)


@pytest.mark.slow
@pytest.mark.parametrize("xc", ["PBE", "LDA", "PBEsol", "BLYP", "RPBE", "vdW-DF2"])
def test_every_element_has_a_sound_potential(xc):
    for key in table():
        assert generated(key, canonical_name(xc)).errors.level < 1e-4, key


def test_the_checks_see_a_ghost_a_wrong_level_and_a_wrong_scattering():
    lead = pseudo_atom(table()["Pb"], PBE)
    assert "ghost" in fault_of(pseudopotential(lead, 1.9, 0.0), lead)
    pseudo, silicon, _ = generated("Si", "PBE")
    assert fault_of(pseudo, silicon) is None
    for l, factor, words in (0, 1.005, "level|norm"), (2, 0.3, "logarithmic|ghost"):
        channels = list(pseudo.channels)
        channels[l] = replace(channels[l], coupling=factor * np.array(channels[l].coupling))
        found = fault_of(replace(pseudo, channels=tuple(channels)), silicon)
        assert any(word in found for word in words.split("|"))


@pytest.mark.parametrize("symbol", ["C", "N", "F", "P"])
def test_spin_polarisation_gains_what_it_does_with_all_electrons(symbol):
    def gain(total, spin):
        def energy(up, down):
            sigma = np.array([up[1] ** 2, up[1] * down[1], down[1] ** 2])
            return 4 * np.pi * WEIGHTS @ PBE.evaluate(np.array([up[0], down[0].clip(0)]), sigma)[0]

        return energy((total + spin) / 2, (total - spin) / 2) - energy(total / 2, total / 2)

    made = pseudo_atom(table()[symbol], PBE)
    (shell, electrons), atom, wave = made.choices.valence[-1], made.atom, made.waves[1][0]
    unpaired = min(electrons, 6 - electrons)
    true = gain(atom.density(atom.occupations), unpaired / electrons * atom.density([shell]))
    spin = unpaired / (4 * np.pi) * wave.values * np.array([wave.values, 2 * wave.slopes])
    assert gain(made.valence + made.core, spin) == pytest.approx(true, abs=8e-4)


def species_of(symbols, **keys):
    atoms = Atoms(symbols, 2.5 * np.outer(range(len(Atoms(symbols))), [1, 0, 0]))
    return job_from_keywords(atoms, keys).model.species


@pytest.mark.parametrize(
    ("keys", "oxygen", "hydrogen"),
    [
        ({}, ("DZP", "ONCV"), ("DZP", "ONCV")),
        ({"basis": "tzdp", "pseudo": "oncv"}, ("TZDP", "ONCV"), ("TZDP", "ONCV")),
        ({"basis": "SZV-GTH", "xc": "BLYP"}, ("SZV-GTH", "GTH-BLYP"), ("SZV-GTH", "GTH-BLYP")),
        ({"pseudo": "GTH-PBE"}, ("DZVP-MOLOPT-SR", "GTH-PBE"), ("DZVP-MOLOPT-SR", "GTH-PBE")),
        ({"basis": {"O": "DZVP-GTH", "H": "SZ"}}, ("DZVP-GTH", "GTH-PBE"), ("SZ", "ONCV")),
        ({"pseudo": {"O": "ONCV", "H": "GTH-PBE"}}, ("DZP", "ONCV"), ("DZVP-MOLOPT", "GTH-PBE")),
    ],
)
def test_the_basis_and_the_potential_default_to_what_suits_the_other(keys, oxygen, hydrogen):
    for own, (basis, pseudo) in zip(
        species_of("OH", **keys).values(), (oxygen, hydrogen), strict=True
    ):
        assert own.basis_name.startswith(basis) and own.pseudo.name.startswith(pseudo)


def test_each_functional_has_its_own_potential():
    lda, pbe = (species_of("Si", xc=xc)["Si"].pseudo for xc in ("LDA", "PBE"))
    assert (lda.functional, pbe.functional) == ("LDA", "PBE") and lda.channels != pbe.channels


def test_a_lanthanide_has_its_f_shell_in_the_valence_or_by_name_in_the_core():
    assert species_of("Nd")["Nd"].pseudo.electrons == (4, 6, 1, 3)
    both = species_of("NdO", pseudo=F_IN_CORE)
    assert both["Nd"].pseudo.electrons == (4, 6, 1, 0) and both["O"] == species_of("O")["O"]
    with pytest.raises(InputError, match="no f shell"):
        species_of("Nd", pseudo=F_IN_CORE, hubbard_u={"Nd": 5})


def test_what_cannot_be_made_is_refused_with_the_alternative(monkeypatch):
    with pytest.raises(InputError, match=r"not for U\..*U: GTH-PBE"):
        species_of("U")
    silicon = table()["Si"]
    inside_node = tuple(channel._replace(radius=0.3) for channel in silicon.channels)
    monkeypatch.setitem(table(), "Si", replace(silicon, channels=inside_node))
    with pytest.raises(InputError, match=r"No sound ONCV .* of Si .* for LDA: .*GTH-PBE"):
        generated("Si", "LDA")


def test_the_upf_file_holds_the_potential_that_kspy_uses(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert main(["pseudo", "si", "--xc", "PBEsol"]) == main(["pseudo", "In", "--xc", "PBEsol"]) == 0
    for symbol in "Si", "In":
        read = load_pseudopotential(symbol, tmp_path / f"{symbol}.upf")
        own = oncv_pseudopotential(symbol, xc=canonical_name("PBEsol"))
        assert read.electrons == own.electrons and read.functional == "PBEsol"
        levels = (
            [bases[l].solve(atom.potential)[0][0] for l in bases]
            for bases, atom in map(unconfined_atom, (read, own))
        )
        np.testing.assert_allclose(*levels, atol=2e-5)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["Xx"], "no element"),
        (["U"], "H to Rn"),
        (["Fe", "--f-in-core"], "Ce to Yb"),
        (["O", "--xc", "PBE0"], "exact exchange"),
    ],
)
def test_the_command_refuses_with_the_cause(tmp_path, monkeypatch, capsys, arguments, cause):
    monkeypatch.chdir(tmp_path)
    assert main(["pseudo", *arguments]) == 2
    assert cause in capsys.readouterr().err and not list(tmp_path.iterdir())
