"""ABINIT's pseudopotential format 8, as ONCVPSP writes it."""

from __future__ import annotations

import re

import numpy as np
from ase.data import chemical_symbols

from kspy.errors import InputError
from kspy.system.tabulated.numbers import fortran_numbers, sized
from kspy.system.tabulated.potential import PseudoTables, Unsupported

#: Functionals by ABINIT's pspxc: its own number, or libxc's two joined after a minus sign.
_FUNCTIONALS = {
    **dict.fromkeys((1, 2, 7, -20, -1007, -1009, -1012), "LDA"),
    **dict.fromkeys((11, -101130, -130101), "PBE"),
    **dict.fromkeys((14, -102130), "revPBE"),
    **dict.fromkeys((-116133, -133116), "PBEsol"),
    **dict.fromkeys((-106131, -131106), "BLYP"),
    **dict.fromkeys((-109134, -134109), "PW91"),
}
_HEADER = re.compile(r"pspcod|\A.*\n.*\n[ \t]*(7|8|17)[ \t,]+-?\d+[ \t,]+\d+[ \t,]+\d+[ \t,]+\d+")
_LEADING_NUMBERS = re.compile(r"[\s,]*(?:[-+]?[0-9.]+(?:[EeDd][-+]?[0-9]+)?(?:[\s,]+|$))*")


def is_abinit_format(text: str) -> bool:
    return bool(_HEADER.search(text[:1000]))


class _Lines:
    def __init__(self, text: str) -> None:
        self._lines, self._next = text.split("\n"), 1  # the first is a title

    def _take(self, count: int, what: str) -> list[str]:
        self._next += count
        if self._next > len(self._lines):
            raise InputError(f"it is truncated within {what}")
        return self._lines[self._next - count : self._next]

    def numbers(self, count: int, what: str) -> np.ndarray:
        """The first `count` numbers of the next line, which a comment may follow."""
        (line,) = self._take(1, what)
        found = _LEADING_NUMBERS.match(line)
        return sized(fortran_numbers(found[0] if found else "", what), count, what)

    def table(self, rows: int, columns: int, what: str) -> np.ndarray:
        """[column, row]: r and then `columns` functions, from lines that begin with an index."""
        numbers = fortran_numbers(" ".join(self._take(rows, what)), what)
        width = max(len(numbers) // rows, columns + 2)
        table = sized(numbers, rows * width, what).reshape(rows, width).T
        if not np.array_equal(table[0], 1 + np.arange(rows)):
            raise InputError(f"it is truncated or garbled within {what}")
        return table[1 : columns + 2]


def read_psp8(text: str) -> PseudoTables:
    lines = _Lines(text)
    number, charge = lines.numbers(2, "the header")
    code, functional, highest, local_l, size = map(int, lines.numbers(5, "the header"))
    if code in (7, 17):
        raise Unsupported.PAW.error()
    if code != 8:
        raise InputError(f"it is in ABINIT's format {code}, of which kspy reads only format 8")
    if not (0 < number < len(chemical_symbols) and 0 <= highest <= 4 and size > 0):
        raise InputError("its header is garbled")
    has_core = lines.numbers(2, "the header")[1] > 0
    counts = lines.numbers(highest + 1, "the header").astype(int).tolist()
    if (extension := lines.numbers(1, "the header")[0]) in (2, 3):
        raise Unsupported.SPIN_ORBIT.error()
    projectors, strengths = list[tuple[int, np.ndarray]](), list[float]()
    for l, count in enumerate([*counts, 0]):
        if l == min(local_l, highest + 1):
            lines.numbers(1, "the local potential")
            radii, local = lines.table(size, 1, "the local potential")
        elif count > 0:
            what = f"the projectors with l = {l}"
            strengths += lines.numbers(1 + count, what)[1:].tolist()
            projectors += [(l, values) for values in lines.table(size, count, what)[1:]]
    core = lines.table(size, 1, "the core charge")[1] / (4 * np.pi) if has_core else None
    if extension == 1:
        lines.table(size, 1, "the valence density")
    return PseudoTables(
        symbol=chemical_symbols[int(number)],
        charge=float(charge),
        functional=_FUNCTIONALS.get(functional, f"ABINIT's functional {functional}"),
        shells=[],
        radii=radii,
        local=local,
        projectors=projectors,
        coupling=np.diag(strengths),
        core=core,
    )
