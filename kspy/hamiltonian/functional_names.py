"""From what a user calls a functional to libxc's names for it."""

from __future__ import annotations

import difflib
import re

from kspy.errors import InputError

#: The short names, in libxc's terms.
NAMED = {
    "LDA": "LDA_XC_TETER93",
    "PBE": "GGA_X_PBE+GGA_C_PBE",
    "BLYP": "GGA_X_B88+GGA_C_LYP",
}
_ALIASES = {"PADE": "LDA", "TETER93": "LDA"} | {parts: name for name, parts in NAMED.items()}
#: libxc has no energy for these, and ends the process if asked for one.
_POTENTIAL_ONLY = ("GGA_X_LB", "GGA_X_LBM", "LDA_XC_TIH")


def canonical_name(xc: str) -> str:
    """LDA, PBE, BLYP, or libxc's names joined by "+"."""
    name = xc.strip().upper()
    name = _ALIASES.get(name, name)
    if name not in NAMED:
        name = "+".join(sorted(_libxc_names(name), key=lambda part: ("_C_" in part, part)))
    return _ALIASES.get(name, name)


def _libxc_names(xc: str) -> list[str]:
    """Only names found in PySCF's tables go on to PySCF; users' text does not."""
    from pyscf.dft import libxc

    known = libxc.available_libxc_functionals()
    by_number = {int(number): name for name, number in known.items()}
    # PySCF also takes common names such as PBEsol, and libxc's without their family.
    common = {*libxc.XC_ALIAS, *libxc.XC_CODES, *(re.sub(r".*?_(X|C|XC)_", "", n) for n in known)}
    words = [word.removeprefix("XC_") for word in re.split(r"\s*[+,]\s*|\s+", xc) if word]
    words = [word if word in known else word.replace("-", "") for word in words]
    if not 0 < len(words) <= 4 or not all(word in common or word in known for word in words):
        near = difflib.get_close_matches(xc[:100], [*NAMED, *libxc.XC_ALIAS, *known], n=1)
        raise InputError(
            f"xc: unknown functional {xc[:100]!r}. "
            + (f"Did you mean {near[0]}? " if near else "")
            + "Give LDA, PBE, BLYP, or libxc names such as GGA_X_PBE_SOL+GGA_C_PBE_SOL."
        )
    refusal = f"xc: {xc} {{}}, which kspy does not implement. Use an LDA or a GGA such as PBE."
    if all(word in known for word in words):
        names, mixed = words, False
    else:
        try:
            exact, parts = libxc.parse_xc(",".join(words))
        except (KeyError, ValueError, NotImplementedError):
            raise InputError(f"xc: {xc} is ambiguous. Give libxc's full names.") from None
        names = [by_number[int(number)] for number, _ in parts]
        mixed = any(weight != 1 for _, weight in parts)
        if any(exact):
            raise InputError(refusal.format("is a hybrid functional"))
    for name in names:
        if cause := _unsupported(name):
            raise InputError(refusal.format(cause))
    roles = "".join(name.split("_")[1] for name in names)
    if mixed or roles.count("X") != 1 or roles.count("C") > 1:
        raise InputError(f"xc: {xc} must name one exchange and at most one correlation functional.")
    return names


def _unsupported(name: str) -> str | None:
    from pyscf.dft import libxc

    if name.startswith("HYB"):
        return "is a hybrid functional"
    if name.startswith("MGGA"):
        return "is a meta-GGA"
    if "_K_" in name:
        return "is a kinetic-energy functional"
    if libxc.is_nlc(name):
        return "needs non-local correlation"
    if libxc.needs_laplacian(name) or re.search(r"_[12]D\b|_[12]D_", name):
        return "is not a functional of a three-dimensional density and its gradient"
    if name in _POTENTIAL_ONLY:
        return "is a potential without an energy"
    return None
