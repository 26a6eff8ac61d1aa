"""Each element's valence, core radii and other choices, from the table `choices.txt`."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import NamedTuple

from ase.data import atomic_numbers

#: A shell's n and l.
Subshell = tuple[int, int]
#: The shells that a core may hold, in the order in which they enter it.
_CORE_SHELLS = "1s 2s 2p 3s 3p 3d 4s 4p 4d 4f 5s 5p"


class Channel(NamedTuple):
    """The choices for one l; see the table's head."""

    radius: float
    wave_number: float
    energies: tuple[float, ...]


@dataclass(frozen=True)
class Choices:
    symbol: str
    valence: tuple[tuple[Subshell, int], ...]
    core_widening: float
    channels: tuple[Channel, ...]

    @property
    def electrons(self) -> tuple[int, ...]:
        """The valence electrons in s, p, d and f."""
        return tuple(sum(n for (_, k), n in self.valence if k == l) for l in range(4))

    @property
    def core(self) -> dict[Subshell, int]:
        """The other electrons. Only a lanthanide's 4f shell may be open among them."""
        number, valence = atomic_numbers[self.symbol], dict(self.valence)
        left, core = number - sum(self.electrons), {}
        for shell in map(_subshell, _CORE_SHELLS.split()):
            if left and shell not in valence:
                core[shell] = min(left, 4 * shell[1] + 2)
                left -= core[shell]
        return core


def _subshell(word: str) -> Subshell:
    return int(word[0]), "spdf".index(word[1])


@cache
def table() -> dict[str, Choices]:
    """The choices by element, and under names such as "Ce3+" those with 4f in the core."""
    lines, found = Path(__file__).with_suffix(".txt").read_text().splitlines(), {}
    for name, shells, widening, *rest in (line.split() for line in lines if line[0] != "#"):
        valence = tuple((_subshell(word), int(word[2:])) for word in shells.split(","))
        channels = tuple(
            Channel(float(radius), float(q), tuple(float(e) for e in own.split(",") if e != "-"))
            for radius, q, own in zip(rest[::3], rest[1::3], rest[2::3], strict=True)
        )
        found[name] = Choices(name.removesuffix("3+"), valence, float(widening), channels)
    return found
