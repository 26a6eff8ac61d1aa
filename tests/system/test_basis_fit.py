"""A basis that was contracted for one pseudopotential is refused with another."""

from dataclasses import replace

import numpy as np
import pytest
import tabulating
from tabulating import gth

from kspy.bases.making import made_species
from kspy.errors import InputError
from kspy.system.basis_fit import misfit
from kspy.system.gaussians import normalised_shell
from kspy.system.library import load_pseudopotential, load_species
from kspy.system.tables import BASIS_SETS

BASIS = "DZVP-MOLOPT-SR-GTH"


def softened(symbol):
    """A potential of the same valence with a wider core, as norm-conserving tables have."""
    own = gth(symbol)
    channels = tuple(replace(each, radius=1.4 * each.radius) for each in own.channels)
    first, *others = own.local_coefficients
    return replace(
        own,
        local_radius=1.4 * own.local_radius,
        local_coefficients=(first / 2, *(c / 2 for c in others)),
        channels=channels,
    )


def test_the_misfit_vanishes_in_a_complete_basis_and_grows_as_shells_are_taken_away():
    shells = tuple(
        normalised_shell(l, np.array([0.05 * 2.0**k]), np.ones(1))
        for k in range(11)
        for l in (0, 1)
    )
    complete, *fewer = (misfit(shells[:n], gth("O")) for n in (22, 14, 12))
    assert abs(complete) < 2e-4 < 0.02 < fewer[0] < fewer[1]


@pytest.mark.parametrize("symbol", ["N", "O"])
@pytest.mark.parametrize("from_file", [False, True])
def test_a_gth_basis_is_refused_with_a_table_that_it_does_not_fit(tmp_path, symbol, from_file):
    (copy := tmp_path / "basis").write_text(BASIS_SETS.find(symbol, BASIS).text)
    (soft := tmp_path / "soft.upf").write_text(tabulating.upf(symbol, softened(symbol)))
    with pytest.raises(InputError, match=r"made for GTH-PBE-q\d, and does not fit .* soft.upf"):
        load_species(symbol, copy if from_file else BASIS, soft)


def test_numerical_orbitals_are_refused_with_a_potential_that_they_do_not_fit(tmp_path):
    (soft := tmp_path / "soft.upf").write_text(tabulating.upf("O", softened("O")))
    own = made_species("O", "DZ", load_pseudopotential("O", soft), None)
    (orbitals := tmp_path / "O.orb").write_text(tabulating.orb("O", own.shells))
    assert load_species("O", orbitals, soft).size == own.size
    with pytest.raises(InputError, match="does not fit the pseudopotential GTH-PBE"):
        load_species("O", orbitals, "GTH-PBE")


def test_a_basis_that_names_no_valence_is_refused_with_a_larger_one(tmp_path):
    lines = BASIS_SETS.find("Cu", BASIS).text.splitlines()
    (path := tmp_path / "basis").write_text("\n".join(["Cu MINE", *lines[1:]]))
    assert load_species("Cu", path, "GTH-PBE-q11").pseudo.charge == 11
    with pytest.raises(InputError, match="made for GTH-PBE-q11, and does not fit"):
        load_species("Cu", path, "GTH-PBE-q19")
