"""Which of libxc's functionals kspy can evaluate whole, and what each of the others lacks.

libxc flags hybrids and VV10, but files many other halves of a functional as plain LDAs and GGAs.
"""

from __future__ import annotations

import re
from collections.abc import Iterator

from kspy.errors import SettingError

HYBRID = "is a hybrid functional and needs exact exchange, which kspy does not implement"
NON_LOCAL = (
    "needs non-local van der Waals correlation, which kspy has only in vdW-DF, vdW-DF2 and "
    "optB88-vdW"
)
COMPOSITE = (
    "is a composite method, which needs its own dispersion and short-range corrections and its own "
    "basis set; kspy does not implement these"
)

#: Patterns for libxc's full names, each with what is wrong. The first that matches counts.
_SHORTCOMINGS = {
    r"HYB_.*": HYBRID,
    r"MGGA_.*": "is a meta-GGA, which kspy does not implement",
    r".*_K_.*": "is a kinetic-energy functional, and has no exchange or correlation",
    r".*_[12]D(_.*)?": "is not a functional of a three-dimensional density",
    # libxc ends the process if it is asked for the energy of these.
    r"GGA_X_LBM?|LDA_XC_TIH": "is a potential without an energy",
    r".*(VDW|VV10).*|GGA_X_(C09X|LV_RPW86|B86_R|DF3_OPT.)": NON_LOCAL,
    r".*_X_(HJS|ITYH|SFAT|WPBEH|YUKAWA|(PBE_)?ERF)(_.*)?": (
        "is the short-range part of a range-separated exchange, and lacks the long-range exact "
        "exchange, which kspy does not implement"
    ),
    r".*_C_(LYPR|PMGB06|.*_ERF(_.*)?)": (
        "is one part of a range-separated correlation, and lacks the part for the other range"
    ),
    r".*_3C": COMPOSITE,
    r"GGA_XC_(O[A-Z]*_D|DLB97)|GGA_X_((REV)?SSB_D|S12G)": (
        "was fitted together with a dispersion correction of its own, which kspy does not implement"
    ),
    r"GGA_C_(BMK|HYB_TAU_HCTH|N12_SX|SOGGA11_X)": (
        "is the correlation part of a hybrid functional, and lacks its exact exchange, which kspy "
        "does not implement"
    ),
    r"GGA_C_(TAU_HCTH|SCAN_E0|MGGAC)|GGA_X_B88M": (
        "is one part of a meta-GGA, and lacks the part that depends on the kinetic energy density, "
        "which kspy does not implement"
    ),
    r"LDA_C_EPC.*": "is for electron-proton correlation, and lacks that between electrons",
    r"LDA_X_RAE": "depends on the number of electrons, which kspy does not pass to libxc",
    r"GGA_X_OL2": "holds, with libxc's parameters, only a tenth of the electron gas's exchange",
}
#: The functionals that are whole only with a D3 correction.
_NEEDING_D3 = {"GGA_XC_B97_D"}
#: The functionals of the temperature, which kspy leaves at 0 K.
_THERMAL = {"LDA_XC_KSDT", "LDA_XC_CORRKSDT", "LDA_XC_GDSMFB"}


def shortcoming(name: str) -> str | None:
    """Why the functional with this libxc name cannot be used, as the rest of a sentence."""
    from pyscf.dft import libxc

    for pattern, cause in _SHORTCOMINGS.items():
        if re.fullmatch(pattern, name):
            return cause
    return NON_LOCAL if libxc.is_nlc(name) else None


def require_dispersion(xc: str, dispersion: str) -> None:
    """Refuse a functional, by its canonical name, that would lack its dispersion or have two."""
    if "vdW" in xc and dispersion != "none":
        raise SettingError("xc", f"{xc} has its own dispersion, so remove `dispersion`.")
    if xc in _NEEDING_D3 and dispersion == "none":
        raise SettingError(
            "xc",
            f"{xc} was fitted together with a dispersion correction, and lacks it. Add "
            "`dispersion: d3` or `d3bj`, which gives B97-D3; kspy does not have the original D2.",
        )


def caveats(xc: str) -> Iterator[str]:
    """Warnings about a functional, by its canonical name, that is not all that it may seem."""
    if "+" not in xc and re.match(r"(LDA|GGA)_X(_|$)", xc):
        yield f"{xc} is exchange only: the energy has no correlation."
    if xc in _THERMAL:
        yield f"{xc} is evaluated at 0 K, whatever the electronic temperature."
