"""Half a functional is refused by what it lacks, and no refusal advises another half."""

import re

import numpy as np
import pytest
from ase import Atoms
from pyscf.dft import libxc

from kspy.errors import InputError
from kspy.hamiltonian.functional_names import canonical_name
from kspy.input.job import job_from_keywords

LACKING = {
    "non-local": "BEEF-vdW GGA_XC_BEEFVDW GGA_X_BEEFVDW+GGA_C_PBE optPBE-vdW vdW-DF3 "
    "optB86b-vdW rVV10 VV10 GGA_X_C09X+LDA_C_PW LV_RPW86,PW GGA_X_B86_R+LDA_C_PW vdW-DF-cx",
    "long-range exact": "GGA_X_HJS_PBE+GGA_C_PBE HJS_B88,LYP LDA_X_ERF LDA_X_YUKAWA+LDA_C_PW "
    "GGA_X_ITYH+GGA_C_LYP GGA_X_SFAT_PBE GGA_X_WPBEH+GGA_C_PBE",
    "range-separated correlation": "LDA_X+LDA_C_PMGB06 GGA_X_B88+GGA_C_LYPR",
    "composite": "B97_3C B97-3c GGA_XC_B97_3C",
    "dispersion": "B97-D GGA_XC_B97_D oBLYP-D GGA_XC_OPBE_D SSB-D GGA_X_S12G+GGA_C_PBE PBE-D3 "
    "BLYP-D3(BJ) PBE+D3 revPBE-D4 PBE-TS",
    "exact exchange": "HF HSE B97 wB97X-D CAM-B3LYP GGA_X_N12+GGA_C_N12_SX PBE,SOGGA11_X",
    "meta-GGA": "r2SCAN M06-L GGA_X_PBE+GGA_C_SCAN_E0",
    "lacks the correlation": "AM05 WC PW86 PBEint B88 HTBS",
    "kinetic-energy": "LDA_K_TF GGA_K_APBE+GGA_C_PBE",
    "three-dimensional": "GGA_X_2D_PBE LDA_X+LDA_C_2D_AMGB LDA_XC_1D_EHWLRG_1",
    "without an energy": "LB GGA_X_LBM+GGA_C_PBE LDA_XC_TIH",
    "Hubbard": "PBE+U",
}


def job(xc, **keywords):
    return job_from_keywords(Atoms("C"), {"xc": xc, **keywords})


@pytest.mark.parametrize("cause", LACKING)
def test_a_refusal_says_what_is_lacking(cause):
    for xc in LACKING[cause].split():
        with pytest.raises(InputError, match=cause) as refusal:
            job(xc)
        assert "Did you mean" not in str(refusal.value)


def test_whole_functionals_are_taken_without_a_warning(caplog):
    for xc in [
        "revPBE",
        "RPBE",
        "BP86",
        "PW91",
        "OLYP",
        "SVWN",
        "N12",
        "HCTH_120",
        "KT2",
        "AM05,AM05",
        "RPW86+PBE",
    ]:
        job(xc)
    assert job("B97-D", dispersion="d3bj").settings.xc == "GGA_XC_B97_D"
    assert not caplog.text


@pytest.mark.parametrize(
    ("xc", "same"),
    [
        ("BP", "BP86"),
        ("B-P", "BP86"),
        ("BPW91", "B88,PW91"),
        ("PZ", "LDA_X+LDA_C_PZ"),
        ("PW92", "LDA_X+LDA_C_PW"),
        ("PBEPBE", "PBE"),
        ("DRSLL", "vdW-DF"),
    ],
)
def test_other_programs_names_mean_the_same_functional(xc, same):
    assert canonical_name(xc) == canonical_name(same)


@pytest.mark.parametrize(
    ("xc", "warning"),
    [("LDA_X", "no correlation"), ("B88,", "no correlation"), ("LDA_XC_KSDT", "at 0 K")],
)
def test_what_may_be_meant_runs_with_a_warning(caplog, xc, warning):
    job(xc)
    assert warning in caplog.text


def test_all_that_is_taken_has_the_exchange_of_the_electron_gas():
    """Within 15%, or else more: no fit strays further, and a screened exchange keeps under 85%."""
    density = np.array([[0.1], [0], [0], [1e-9]])
    dirac = -0.75 * (3 * 0.1 / np.pi) ** (1 / 3)
    taken = 0
    for xc in [*libxc.available_libxc_functionals(), *libxc.XC_ALIAS]:
        try:
            name = canonical_name(xc)
        except InputError:
            continue
        if name not in {"LDA", "PBE", "BLYP"}:
            energy = libxc.eval_xc(name, density if "GGA" in name else density[0])[0][0]
            assert energy / dirac > 0.85, xc
            taken += 1
    assert taken > 100


@pytest.mark.parametrize(
    ("typed", "advised"),
    [
        ("PBEsoll", "PBESOL"),
        ("BLPY", "BLYP"),
        ("B3LPY", None),
        ("B2LYP", None),
        ("AM05X", None),
        ("PS", "PBEsol"),
        ("AM", "GGA_X_AM05"),
        ("BVP86", None),
        ("BPW", None),
        ("MPBE2", None),
    ],
)
def test_only_a_slip_of_the_hand_gets_a_guess(typed, advised):
    with pytest.raises(InputError, match="unknown") as refusal:
        canonical_name(typed)
    guess = re.search(r"Did you mean (\w+)", str(refusal.value))
    assert (guess and guess[1]) == advised
