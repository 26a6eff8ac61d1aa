"""The ground state's configuration, whatever a file states, and the shell that U acts on."""

from dataclasses import replace
from pathlib import Path

import pytest
import tabulating
from ase import Atoms
from tabulating import gth

from kspy.bases import making
from kspy.errors import InputError
from kspy.input.job import job_from_keywords
from kspy.system.library import load_pseudopotential


def stating(folder: Path, symbol, electrons):
    """An element's GTH potential, from a file that states these electrons in s, p, d and f."""
    path = folder / f"{symbol}-{len(list(folder.iterdir()))}.upf"
    path.write_text(tabulating.first_upf(symbol, replace(gth(symbol), electrons=electrons)))
    return load_pseudopotential(symbol, path)


@pytest.mark.parametrize(
    ("symbol", "stated", "expected"),
    [
        ("Te", (2, 3, 1), (2, 4, 0, 0)),
        ("C", (1, 3), (2, 2, 0, 0)),
        ("Cu", (1, 1, 9), (1, 0, 10, 0)),
        ("Ca", (3, 6, 1), (4, 6, 0, 0)),
        ("Tb", (4, 6, 0, 9), (4, 6, 0, 9)),
    ],
)
def test_an_excited_configuration_gives_way_to_the_ground_state(tmp_path, symbol, stated, expected):
    assert stating(tmp_path, symbol, stated).electrons == expected


@pytest.mark.parametrize("symbol", ["Ce", "Pr", "Tb", "Lu"])
def test_a_trivalent_lanthanide_with_f_in_its_core_is_like_lanthanum(tmp_path, symbol):
    (tmp_path / "core.psp8").write_text(tabulating.psp8(symbol, gth("La")))
    assert load_pseudopotential(symbol, tmp_path / "core.psp8").electrons == (4, 6, 1, 0)


def test_the_levels_tell_an_f_shell_in_the_valence_from_one_in_the_core(tmp_path):
    """Neodymium's twelve electrons may be 5s 5p 5d 6s, or 5p 4f 6s."""
    (tmp_path / "core.psp8").write_text(tabulating.psp8("Nd", gth("Hf")))
    assert load_pseudopotential("Nd", tmp_path / "core.psp8").electrons == (4, 6, 2, 0)
    (tmp_path / "valence.psp8").write_text(tabulating.psp8("Nd", gth("Nd")))
    assert load_pseudopotential("Nd", tmp_path / "valence.psp8").electrons == (4, 6, 0, 4)


def test_a_basis_for_a_corrected_configuration_is_not_taken_for_the_files(tmp_path, monkeypatch):
    monkeypatch.setattr(making, "_kept_shells", lambda *given: ())
    corrected = stating(tmp_path, "Te", (2, 3, 1))
    as_stated = replace(corrected, electrons=(2, 3, 1, 0))
    found = {
        making.made_species("Te", "TZDP", own, 7.0).basis_checksum for own in (corrected, as_stated)
    }
    assert len(found) == 2


@pytest.mark.parametrize("symbol", ["Nd", "U"])
def test_u_on_an_f_shell_that_is_in_the_core_is_refused(tmp_path, symbol):
    (tmp_path / "core.psp8").write_text(tabulating.psp8(symbol, gth("La")))
    keys = {"pseudo": tmp_path / "core.psp8", "basis": "SZ", "hubbard_u": {symbol: "6 eV"}}
    with pytest.raises(InputError, match=f"{symbol} has no f shell among the valence electrons"):
        job_from_keywords(Atoms(symbol), keys)
