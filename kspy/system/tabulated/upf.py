"""Quantum ESPRESSO's UPF, versions 1 and 2. Neither is reliably XML, so tags are found by name."""

from __future__ import annotations

import re
from typing import NamedTuple

import numpy as np

from kspy.errors import InputError
from kspy.system.tabulated.numbers import fortran_numbers, sized
from kspy.system.tabulated.potential import PseudoTables, Unsupported

_RYDBERG = 0.5
_ATTRIBUTE = re.compile(r"""([\w.]+)\s*=\s*(?:"([^"]*)"|'([^']*)')""")
_PROSE = re.compile(r"<PP_INFO>.*?</PP_INFO>|<!--.*?-->", re.DOTALL | re.IGNORECASE)
_KINDS = {
    "US": Unsupported.ULTRASOFT,
    "USPP": Unsupported.ULTRASOFT,
    "PAW": Unsupported.PAW,
    "1/R": Unsupported.ALL_ELECTRON,
}
#: The header's flags that rule a potential out. The first that is set counts.
_FLAGS = {
    "is_paw": Unsupported.PAW,
    "is_ultrasoft": Unsupported.ULTRASOFT,
    "has_so": Unsupported.SPIN_ORBIT,
}
#: Quantum ESPRESSO's words for the functionals that have a name here.
_FUNCTIONALS = {
    "LDA": ("LDA", "PZ", "PW", "VWN", "SLA PZ", "SLA PW", "SLA VWN"),
    "PBE": ("PBE", "SLA PW PBX PBC", "SLA PW PBE PBE"),
    "PBEsol": ("PBESOL", "SLA PW PSX PSC"),
    "revPBE": ("REVPBE", "SLA PW RPB PBC", "SLA PW REVX PBC"),
    "PW91": ("PW91", "SLA PW GGX GGC"),
    "BLYP": ("BLYP", "SLA LYP B88 BLYP"),
}
_ESPRESSO_NAMES = {
    "LDA": "PW",  # Teter's form is a fit of it
    "LDA_X+LDA_C_PW": "PW",
    "LDA_X+LDA_C_PZ": "PZ",
    "LDA_X+LDA_C_VWN": "SLA VWN",
    "GGA_X_PBE_SOL+GGA_C_PBE_SOL": "PBESOL",
    "GGA_X_PBE_R+GGA_C_PBE": "REVPBE",
    "GGA_X_RPBE+GGA_C_PBE": "RPBE",
    "GGA_X_PW91+GGA_C_PW91": "PW91",
    "GGA_X_B88+GGA_C_P86": "BP",
    "GGA_X_OPTX+GGA_C_LYP": "OLYP",
    "optB88-vdW": "VDW-DF-OBK8",
}


class _Tag(NamedTuple):
    name: str
    attributes: dict[str, str]
    body: str

    def numbers(self, count: int) -> np.ndarray:
        return sized(fortran_numbers(self.body, self.name), count, self.name)

    def number(self, key: str, default: float | None = None) -> float:
        if key not in self.attributes and default is not None:
            return default
        found = fortran_numbers(self.attributes.get(key, ""), f"{key} of {self.name}")
        if len(found) != 1:
            raise InputError(f"{self.name} lacks the number {key}")
        return float(found[0])

    def flag(self, key: str) -> bool:
        return _is_true(self.attributes.get(key, ""))


def _is_true(word: str) -> bool:
    return word.strip(" .").upper().startswith("T")


def _tags(text: str, name: str) -> list[_Tag]:
    """All tags with this name, which may end in a number, as PP_BETA.1 does."""
    tags = []
    opening = rf"""<({name}(?:\.\d+)?)((?:\s(?:"[^"]*"|'[^']*'|[^>"'])*)?)>"""
    for found in re.finditer(opening, text, re.IGNORECASE):
        pairs = _ATTRIBUTE.findall(found[2])
        attributes, body = {key.lower(): (a or b).strip() for key, a, b in pairs}, ""
        if not found[2].rstrip().endswith("/"):
            closing = re.compile(rf"</{re.escape(found[1])}\s*>", re.IGNORECASE)
            if not (end := closing.search(text, found.end())):
                raise InputError(f"it is truncated within {found[1]}")
            body = text[found.end() : end.start()]
        tags.append(_Tag(found[1], attributes, body))
    return tags


def _only(text: str, name: str) -> _Tag:
    if not (tags := _tags(text, name)):
        raise InputError(f"it lacks {name}, so it is truncated")
    return tags[0]


def _functional(words: str) -> str:
    """kspy's name for the functional that a header describes, or else the header's words."""
    bare = " ".join(re.sub(r"NOGX|NOGC|[-+]", " ", words.upper()).split())
    for name, spellings in _FUNCTIONALS.items():
        if bare in spellings or bare.rpartition(" ")[0] in [s for s in spellings if " " in s]:
            return name
    return bare


def espresso_name(xc: str) -> str:
    """Quantum ESPRESSO's word for a functional's canonical name; that name if it has none."""
    return _ESPRESSO_NAMES.get(xc, xc)


def _first_version_header(text: str) -> tuple[_Tag, list[tuple[int, float]]]:
    """A version 1 header as the attributes of version 2, and each shell's l and occupation."""
    lines = [line for line in _only(text, "PP_HEADER").body.splitlines() if line.strip()]
    rows = [line.split() for line in lines]
    if len(rows) < 11 or len(rows[10]) < 2:
        raise InputError("it is truncated within PP_HEADER")
    places = {"element": 1, "pseudo_type": 2, "core_correction": 3, "z_valence": 5, "mesh_size": 9}
    attributes = {key: rows[line][0] for key, line in places.items()}
    attributes["number_of_proj"] = rows[10][1]
    attributes["functional"] = re.split("(?i)exchange", lines[4])[0]
    attributes["has_so"] = str(bool(_tags(text, "PP_ADDINFO")) and _has_two_j(text))
    shells = (
        sized(fortran_numbers(" ".join(r[1:3]), "PP_HEADER"), 2, "a shell") for r in rows[12:]
    )
    return _Tag("PP_HEADER", attributes, ""), [(int(l), float(n)) for l, n in shells]


def _has_two_j(text: str) -> bool:
    """Whether a projector's line "l j" has a j; without spin-orbit coupling that is zero."""
    rows = [line.split() for line in _only(text, "PP_ADDINFO").body.splitlines()]
    return any(fortran_numbers(row[1], "PP_ADDINFO")[0] for row in rows if len(row) == 2)


def _first_version_projectors(
    text: str, count: int
) -> tuple[list[tuple[int, np.ndarray]], np.ndarray]:
    """The l and r beta(r) of each projector of a version 1 file, and their matrix D."""
    projectors = []
    for tag in _tags(text, "PP_BETA"):
        rows = [line.split() for line in tag.body.splitlines() if line.strip()]
        head = " ".join(word for row, n in zip(rows, (2, 1), strict=False) for word in row[:n])
        _, l, size = map(int, sized(fortran_numbers(head, tag.name), 3, tag.name))
        body = re.split(r"(?m)^\s*\d[SPDFspdf]\s*$", "\n".join(map(" ".join, rows[2:])))[0]
        projectors.append((l, tag._replace(body=body).numbers(size)))
    coupling = np.zeros((count, count))
    rows = [line.split() for line in _only(text, "PP_DIJ").body.splitlines() if line.strip()]
    listed = int(sized(fortran_numbers(rows[0][0] if rows else "", "PP_DIJ"), 1, "PP_DIJ")[0])
    words = " ".join(word for row in rows[1 : 1 + listed] for word in row[:3])
    for i, j, value in _Tag("PP_DIJ", {}, words).numbers(3 * listed).reshape(-1, 3):
        if not 1 <= min(i, j) <= max(i, j) <= count:
            raise InputError("PP_DIJ names a projector that the file lacks")
        coupling[int(i) - 1, int(j) - 1] = coupling[int(j) - 1, int(i) - 1] = value
    return projectors, coupling


def read_upf(text: str) -> PseudoTables:
    text = _PROSE.sub("", text)
    header = _only(text, "PP_HEADER")
    if first_version := not header.attributes:
        header, shells = _first_version_header(text)
    kind = header.attributes.get("pseudo_type", "NC").upper()
    for flag, unsupported in _FLAGS.items():
        if header.flag(flag):
            raise unsupported.error()
    if kind in _KINDS or header.flag("is_coulomb"):
        raise _KINDS.get(kind, Unsupported.ALL_ELECTRON).error()
    size, count = (int(header.number(key)) for key in ("mesh_size", "number_of_proj"))
    radii, local = (_only(text, name).numbers(size) for name in ("PP_R", "PP_LOCAL"))
    core = _only(text, "PP_NLCC").numbers(size) if header.flag("core_correction") else None
    if len(betas := _tags(text, "PP_BETA")) < count:
        raise InputError(f"it is truncated: it has {len(betas)} of {count} projectors")
    projectors, coupling = list[tuple[int, np.ndarray]](), np.zeros((0, 0))
    if first_version and count:
        projectors, coupling = _first_version_projectors(text, count)
    elif count:
        for tag in betas:
            end = int(tag.number("cutoff_radius_index", size)) or size
            projectors.append((int(tag.number("angular_momentum")), tag.numbers(min(end, size))))
        coupling = _only(text, "PP_DIJ").numbers(count**2).reshape(count, count)
    if not first_version:
        shells = [(int(t.number("l")), t.number("occupation", 0)) for t in _tags(text, "PP_CHI")]
    if not re.search("(?i)</PP_RHOATOM>" if first_version else "(?i)</UPF>", text):
        raise InputError("it is truncated before its end")
    return PseudoTables(
        symbol=header.attributes.get("element", "").capitalize(),
        charge=header.number("z_valence"),
        functional=_functional(header.attributes.get("functional", "")),
        shells=shells,
        radii=radii,
        local=_RYDBERG * local,
        projectors=[
            (l, np.pad(f[:size], (0, max(0, size - len(f))))) for l, f in projectors[:count]
        ],
        coupling=_RYDBERG * coupling,
        core=core,
    )
