"""From what a user calls a functional to libxc's names for it."""

from __future__ import annotations

import difflib
import re
from contextlib import suppress
from functools import cache

from kspy.errors import InputError, SettingError
from kspy.hamiltonian.functional_limits import COMPOSITE, HYBRID, NON_LOCAL, caveats, shortcoming

#: kspy's short names for functionals, each with its semilocal parts in libxc's terms.
NAMED = {
    "LDA": "LDA_XC_TETER93",
    "PBE": "GGA_X_PBE+GGA_C_PBE",
    "BLYP": "GGA_X_B88+GGA_C_LYP",
    "vdW-DF": "GGA_X_PBE_R+LDA_C_PW",
    "vdW-DF2": "GGA_X_RPW86+LDA_C_PW",
    "optB88-vdW": "GGA_X_OPTB88_VDW+LDA_C_PW",
}
#: The functionals that add non-local correlation, each with the gradient's factor Z in its kernel.
VAN_DER_WAALS = {"vdW-DF": -0.8491, "vdW-DF2": -1.887, "optB88-vdW": -0.8491}
#: The van der Waals functionals by their names in capitals, without punctuation.
_VDW_SPELLINGS = {name.upper().replace("-", ""): name for name in VAN_DER_WAALS}
_VDW_SPELLINGS |= {"VDWDF1": "vdW-DF", "VDWDFOPTB88": "optB88-vdW", "VDWDFOBK8": "optB88-vdW"}
_ALIASES = {"PADE": "LDA", "TETER93": "LDA", "B97D": "GGA_XC_B97_D"}
_ALIASES |= {parts: name for name, parts in NAMED.items() if name not in VAN_DER_WAALS}
#: Other programs' names, without punctuation, that each mean one functional everywhere.
_SYNONYMS = {
    "GGA_X_B88+GGA_C_P86": "BP BECKEPERDEW",
    "GGA_X_B88+GGA_C_PW91": "BPW91",
    "GGA_X_PW91+GGA_C_PW91": "PW91PW91",
    "GGA_X_MPW91+GGA_C_PW91": "MPWPW91 MPWPW",
    "GGA_XC_HCTH_407": "HCTH407",
    "GGA_XC_HCTH_120": "HCTH120",
    "LDA_X+LDA_C_PZ": "PZ PZ81 CA LDAPZ PZLDA",
    "LDA_X+LDA_C_PW": "PW92 LDAPW PWLDA",
    "LDA_X+LDA_C_VWN": "SVWN5",
    "PBE": "PBEPBE PBE96 GGAPBE",
    "vdW-DF": "DRSLL",
    "vdW-DF2": "LMKLL",
    "optB88-vdW": "KBM",
}
_SPELLINGS = _VDW_SPELLINGS | {
    word: name for name, words in _SYNONYMS.items() for word in words.split()
}
#: VASP's codes for its tag GGA. They are too short to be taken without asking.
_VASP_CODES = {
    "PE": "PBE",
    "PS": "PBEsol",
    "RP": "RPBE",
    "RE": "revPBE",
    "91": "PW91",
    "AM": "GGA_X_AM05+GGA_C_AM05",
}
#: Patterns for what other programs call functionals that libxc has no one name for.
_FOREIGN = {
    r".*(VDW|VV10).*|OR|BO|MK|ML|BF|CX|C09|BH|VV": NON_LOCAL,
    r"LSDA?": "is LDA here, and `multiplicity` or `moments` make it spin-polarised",
    r"GGA": "is a family of functionals. Name one, such as PBE",
    r"MP2|CCSD.*|RPA|.*2-?(GP-?)?PLYP.*|DSD.*": "needs correlation from orbitals, which kspy lacks",
    r"GLLB.*|(TB-?)?MBJ": "is a model potential without an energy, which kspy does not implement",
    r".*3C": COMPOSITE,
    r"HF|EXX|HSE|.*HYB.*": HYBRID,
    r".*[-+_ ](D[234]?(\W*(BJ|0|ZERO)\W*)?|TS|MBD|XDM)|.*D[234](BJ)?": (
        "names a dispersion correction too. Give the functional alone, and `dispersion: d3` or "
        "`d3bj`, which are the only corrections that kspy has"
    ),
    r".*\+ *U": "names a Hubbard U too. Give the functional alone, and `hubbard_u`",
}
_USAGE = "Give LDA, PBE, BLYP, vdW-DF, or libxc names such as GGA_X_PBE_SOL+GGA_C_PBE_SOL."


def canonical_name(xc: str) -> str:
    """A functional's one spelling: a key of `NAMED`, or libxc's names joined by "+"."""
    name = xc.strip().upper()
    name = _SPELLINGS.get(re.sub("[-_ ]", "", name), _ALIASES.get(name, name))
    if name not in NAMED:
        name = "+".join(sorted(_libxc_names(name), key=lambda part: ("_C_" in part, part)))
    return _ALIASES.get(name, name)


def _libxc_names(xc: str) -> list[str]:
    """libxc's names for the parts of a whole functional. Raises InputError for any other."""
    words = [_known_word(word) for word in re.split(r"\s*[+,]\s*|\s+", xc) if word]
    if not 0 < len(words) <= 4 or "" in words:
        raise _unknown(xc[:100])
    in_full = all(word in _numbers() for word in words)
    parts = [(word, 1.0) for word in words] if in_full else _parsed(xc, words)
    names = [name for name, _ in parts]
    for name in names:
        if cause := shortcoming(name):
            raise SettingError("xc", f"{xc if len(words) == 1 else name} {cause}.")
    roles = "".join(name.split("_")[1] for name in names)
    if any(weight != 1 for _, weight in parts) or roles.count("X") != 1 or roles.count("C") > 1:
        raise SettingError(
            "xc", f"{xc} must name one exchange and at most one correlation functional."
        )
    if xc.startswith(",") or (xc.endswith(",") and roles != "X"):
        raise SettingError(
            "xc", f"{xc} is ambiguous. Remove the comma, or give libxc's full names."
        )
    # To libxc, AM05 or WC is the exchange alone, where other programs add a correlation.
    if roles == "X" and not (in_full or words == ["SLATER"] or xc.endswith(",")):
        raise SettingError(
            "xc",
            f"{xc} names an exchange functional, and lacks the correlation. Join the two by "
            "`+`, as in GGA_X_PBE_SOL+GGA_C_PBE_SOL. For none, give libxc's full name.",
        )
    return names


@cache
def _numbers() -> dict[str, int]:
    """libxc's number for each of its full names."""
    from pyscf.dft import libxc

    return {name: int(number) for name, number in libxc.available_libxc_functionals().items()}


@cache
def _words() -> list[str]:
    """Every name that PySCF takes: common ones, and libxc's with or without the family."""
    from pyscf.dft import libxc

    return [*libxc.XC_ALIAS, *libxc.XC_CODES, *_numbers(), *map(_short, _numbers())]


def _short(name: str) -> str:
    """libxc's name without its family: PBE_SOL for GGA_X_PBE_SOL."""
    return re.sub(r".*?_(X|C|XC)_", "", name)


def _known_word(word: str) -> str:
    """The word as PySCF's tables spell it, or "". Users' own text never goes on to PySCF."""
    word = word.removeprefix("XC_")
    spellings = word.replace("-", ""), word.replace("-", "_")
    return next((spelling for spelling in spellings if spelling in _words()), "")


def _parsed(xc: str, words: list[str]) -> list[tuple[str, float]]:
    """libxc's names for what PySCF makes of these words, each with its weight."""
    from pyscf.dft import libxc

    try:
        exact_exchange, parts = libxc.parse_xc(",".join(words))
    except (KeyError, ValueError, NotImplementedError):
        # PySCF knows no whole functional by a word such as AM05 or PZ, only parts.
        halves = [name for name in _numbers() if [_short(name)] == words and "_XC_" not in name]
        if not halves:
            raise SettingError("xc", f"{xc} is ambiguous. Give libxc's full names.") from None
        return [(min(halves, key=lambda name: "_X_" not in name), 1.0)]
    if any(exact_exchange):
        raise SettingError("xc", f"{xc} {HYBRID}.")
    names = {number: name for name, number in _numbers().items()}
    return [(names[int(number)], weight) for number, weight in parts]


def _unknown(xc: str) -> InputError:
    """The error for a name that libxc lacks, with its likely meaning or a near spelling."""
    for pattern, cause in _FOREIGN.items():
        if re.fullmatch(pattern, xc):
            return SettingError("xc", f"{xc} {cause}.")
    guess = f"Did you mean {meant}? " if (meant := _VASP_CODES.get(xc) or _mistyped(xc)) else ""
    return SettingError("xc", f"unknown functional {xc!r}. {guess}{_USAGE}")


def _is_slip(typed: str, name: str) -> bool:
    """Whether two letters are swapped, one is doubled, or one is added or lacking at the end.

    Any other change, at the start or of a digit, spells another functional: BPW91 is not PW91.
    """
    if typed[:1] != name[:1] or re.findall(r"\d", typed) != re.findall(r"\d", name):
        return False
    shorter, longer = sorted((typed, name), key=len)
    cut = len(shorter) >= 3 and longer[:-1] == shorter
    doubled = re.sub(r"(.)\1", r"\1", longer) == shorter
    return cut or doubled or sorted(typed) == sorted(name)


def _mistyped(xc: str) -> str | None:
    """A whole functional that is only a slip of the hand away."""
    from pyscf.dft import libxc

    names = [*NAMED, *libxc.XC_ALIAS, *libxc.XC_CODES]
    for near in difflib.get_close_matches(xc, names, n=1, cutoff=0.65):
        if _is_slip(xc, near):
            with suppress(InputError):
                if not any(caveats(canonical_name(near))):
                    return near
    return None
