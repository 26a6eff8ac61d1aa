import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pyscf import gto

from kspy.errors import InputError
from kspy.system.cp2k_format import parse_basis, parse_pseudopotential, split_entries
from kspy.system.library import gth_family, load_pseudopotential, load_species

PSEUDOS = Path(__file__).parents[2] / "pseudos"
BASIS = (PSEUDOS / "water.basis").read_text()
PSEUDO = (PSEUDOS / "water.gth").read_text()


def from_text(folder, basis=BASIS, pseudo=PSEUDO, encoding="utf-8"):
    (folder / "basis").write_bytes(basis.encode(encoding))
    (folder / "pseudo").write_bytes(pseudo.encode(encoding))
    return load_species("O", folder / "basis", folder / "pseudo")


@pytest.mark.parametrize(
    ("symbol", "name", "pyscf_name"),
    [
        ("O", "DZVP-MOLOPT-SR-GTH", "gth-dzvp-molopt-sr"),
        ("Cu", "dzvp-molopt-sr-gth", "gth-dzvp-molopt-sr"),
        ("Si", "TZV2P-MOLOPT-GTH-Q4", "gth-tzv2p-molopt"),
        ("C", "TZV2P-GTH", "gth-tzv2p"),
    ],
)
def test_shells_are_those_that_pyscf_reads(symbol, name, pyscf_name):
    mol = gto.M(atom=[(symbol, (0, 0, 0))], basis=pyscf_name, pseudo="gth-pbe", spin=None)
    species = load_species(symbol, name, "GTH-PBE")
    radii = np.array([0.2, 0.7, 1.9, 4.0])
    values = mol.eval_gto("GTOval_sph", np.outer(radii, [0, 0, 1]))
    expected = values[:, np.abs(values).max(axis=0) > 1e-12]  # on the z axis only m = 0 is left
    ours = [
        radii**s.l
        * (np.exp(-np.outer(radii**2, s.exponents)) @ s.coefficients)
        * np.sqrt((2 * s.l + 1) / (4 * np.pi))
        for s in sorted(species.shells, key=lambda shell: shell.l)
    ]
    np.testing.assert_allclose(np.transpose(ours), expected, atol=1e-10)
    assert species.size == mol.nao
    assert all(all(shell.coefficients) for shell in species.shells)


@pytest.mark.parametrize("symbol", ["H", "Si", "Cu", "Au", "Ce"])
def test_pseudopotentials_are_those_that_pyscf_reads(symbol):
    pseudo = load_pseudopotential(symbol, "gth-lda")
    electrons, radius, _, local, _, *channels = gto.basis.load_pseudo("gth-pade", symbol)
    assert (list(pseudo.electrons), pseudo.local_radius) == (electrons, radius)
    assert list(pseudo.local_coefficients) == local
    ours = [(c.l, c.radius, [list(row) for row in c.coupling]) for c in pseudo.channels]
    assert ours == [(l, r, h) for l, (r, count, h) in enumerate(channels) if count]


@pytest.mark.parametrize(
    ("symbol", "name", "charge", "radius"),
    [  # The first three are from GTH_POTENTIALS of CP2K 2023.1; later tables changed sodium.
        ("Na", "GTH-PBE", 9, 0.23652322),
        ("Na", "GTH-LDA-q9", 9, 0.24631780),
        ("Cu", "GTH-PBE", 11, 0.53),
        ("Na", "GTH-PBE-q9_new", 9, 0.18),
    ],
)
def test_names_mean_what_they_do_in_cp2k(symbol, name, charge, radius):
    pseudo = load_species(symbol, "DZVP-MOLOPT-SR-GTH", name).pseudo
    assert (pseudo.charge, pseudo.local_radius) == (charge, radius)


def test_a_name_with_one_fitting_valence_needs_no_suffix():
    assert load_species("Pb", "SZV-MOLOPT-SR-GTH", "GTH-BLYP").pseudo.name == "GTH-BLYP-q4"
    assert load_species("U", "DZVP-MOLOPT-GTH", "GTH-PBE-q14").basis_name.endswith("q14")


def test_a_table_entry_with_a_spare_column_loads():
    assert load_species("O", "aug-TZVP-GTH", "GTH-PBE").size == 4 * 4 + 5


def test_gth_family():
    names = ["LDA", "LDA_X+LDA_C_PZ", "PBE", "BLYP", "GGA_X_B88+GGA_C_P86", "GGA_X_RPBE+LDA_C_PW"]
    expected = ["GTH-PADE", "GTH-PADE", "GTH-PBE", "GTH-BLYP", "GTH-BP", "GTH-PBE"]
    assert list(map(gth_family, names)) == expected


@pytest.mark.parametrize(
    ("symbol", "basis", "pseudo", "cause"),
    [
        ("O", "DZVP-MOLOPT-SR-GHT", "GTH-PBE", "nearest is DZVP-MOLOPT-SR-GTH"),
        ("O", "gth-dzvp", "GTH-PBE", "nearest is DZVP-GTH"),
        ("O", "DZP", "GTH-PEB", "nearest is GTH-PBE"),
        ("Au", "TZV2P-GTH", "GTH-PBE", "lacks the element Au"),
        ("Au", "DZP", "GTH-OLYP", "lacks the element Au"),
        ("O", "DZP", "GTH-PBE-q8", "use GTH-PBE-q6"),
        ("U", "DZP", "GTH-PBE", "GTH-PBE-q14 or GTH-PBE-q32"),
        ("Li", "DZVP-GTH", "GTH-PADE-q1", "valence of 3 .* has 1.* GTH-PADE-q3"),
        ("O", "6-31G*", "GTH-PBE", "all-electron"),
        ("O", "def2-SVP", "GTH-PBE", "all-electron"),
        ("O", "SVP-MOLOPT-PBE-ae", "GTH-PBE", "all-electron"),
        ("O", "DZP", "ALL", "all-electron"),
        ("O", "DZP", "GTH-NLCC-PBE", "core correction"),
    ],
)
def test_bad_names_are_refused(symbol, basis, pseudo, cause):
    with pytest.raises(InputError, match=cause):
        load_species(symbol, basis, pseudo)


def test_the_shipped_pseudopotentials_are_the_tables():
    for symbol in "HO":
        own = load_species(symbol, PSEUDOS / "water.basis", PSEUDOS / "water.gth")
        assert own.pseudo == load_species(symbol, "SZV-GTH", "GTH-PBE").pseudo


def test_the_formats_in_the_readme_load(tmp_path):
    pseudo, basis = re.findall(r"```text\n(.*?)```", (PSEUDOS / "README.md").read_text(), re.S)
    species = from_text(tmp_path, basis, pseudo)
    assert (species.size, species.pseudo) == (4, from_text(tmp_path).pseudo)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "latin-1"])
def test_ordinary_files_equal_clean_ones(tmp_path, encoding):
    def untidy(text):
        text = re.sub(r"(\d\.\d+)", r"\1D+00", text).lower().replace("  ", "\t")
        return text.replace("\n", " ! Müller\r\n\r\n")

    clean = from_text(tmp_path)
    found = from_text(tmp_path, untidy(BASIS), untidy(PSEUDO), encoding)
    assert found.shells == clean.shells
    assert replace(found.pseudo, name=clean.pseudo.name) == clean.pseudo


def test_valence_picks_among_entries(tmp_path):
    other = "O OTHER-q8\n1\n1 0 0 1 1\n1.0 1.0\n"
    assert from_text(tmp_path, other + BASIS) == from_text(tmp_path)


@pytest.mark.parametrize(
    ("basis", "cause"),
    [
        ("", "lacks the element O"),
        (BASIS + BASIS, "2 entries for O"),
        (BASIS.replace("-q6", "-q8"), "valence of 8"),
        (BASIS.rsplit("\n", 2)[0], "truncated"),
        (BASIS[:-20], "5 numbers .* not 6"),
        (BASIS + "0.1 1 1 1 1 1\n", "more lines"),
        ("O A\n1\n1 5 5 1 1\n1.0 1.0", "l = 5"),
        ("O A\n1\n1 0 1 1 1 1\n1,5 1 1", "line 4.*'1,5'"),
        ("O A\n1\n1 0 1 1 1 1\n1+1 1 1", r"'1\+1'"),
        ("O A\n1\n1 0 1 1 1 1\nnan 1 1", "'nan'"),
        ("O A\n1\n1 0 1 1 1 1\n-1.0 1 1", "exponent -1"),
        ("O A\n1\n1 0 1 1 1 1\n1.0 1 0", "zero everywhere"),
        ("O A\n1\n1 0 0 1 1\n1.0 1.0", "0 p shells"),
        ("O A\n1\n1 0 1 2 1 1\n130.7 0.2 0\n0.4 1 1", "all-electron"),
        ("O cc-pVDZ\n1\n1 0 1 1 1 1\n1.0 1 1", "all-electron"),
        ("O S\n1.0 1.0", "CP2K's format"),
        (PSEUDO, "basis set in CP2K's format"),
    ],
)
def test_bad_basis_files_are_refused(tmp_path, basis, cause):
    with pytest.raises(InputError, match=cause):
        from_text(tmp_path, basis=basis)


@pytest.mark.parametrize(
    ("pseudo", "cause"),
    [
        (
            PSEUDO.replace("\n  1\n  0.22", "\n  LSD 1\n  0.25 1 44.1\n  1\n  0.22"),
            "spin-dependent",
        ),
        (PSEUDO.replace("\n  1\n  0.22", "\n  1 SOC\n  0.22"), "spin-orbit"),
        (PSEUDO + "  0.1\n", "more lines"),
        (PSEUDO.rsplit("\n", 2)[0], "truncated"),
        (PSEUDO.replace("2 4", "2 5"), "7 electrons"),
        (PSEUDO.replace("0.24455430", "0.0"), "radius"),
        ("O ALLELECTRON ALL\n4 4 0\n0.24 0\n", "all-electron"),
        (BASIS, "pseudopotential in CP2K's format"),
    ],
)
def test_bad_pseudopotential_files_are_refused(tmp_path, pseudo, cause):
    with pytest.raises(InputError, match=cause):
        from_text(tmp_path, pseudo=pseudo)


@settings(derandomize=True, deadline=None, max_examples=200)
@given(st.sampled_from([(BASIS, parse_basis), (PSEUDO, parse_pseudopotential)]), st.data())
def test_a_lost_or_doubled_number_never_goes_unseen(case, data):
    text, parse = case
    entry = split_entries(text, "file")[-1]
    number = data.draw(st.sampled_from(list(re.finditer(r" -?[\d.]+(?=\s)", entry.text))))
    copies = data.draw(st.sampled_from([0, 2]))
    damaged = entry.text[: number.start()] + number[0] * copies + entry.text[number.end() :]
    with pytest.raises(InputError):
        parse(replace(entry, text=damaged))
