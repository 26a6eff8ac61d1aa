"""The valence electrons in s, p, d and f of a tabulated pseudopotential's neutral atom.

A file's own configuration is the one that its potential was made in, which is often an ion's or an
excited one, and some formats state none. Bases and first guesses need the ground state's.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
from ase.data import atomic_numbers

from kspy.errors import InputError
from kspy.system.pseudo_atom import unconfined_atom
from kspy.system.radial import occupations
from kspy.system.species import Pseudopotential

Electrons = tuple[int, ...]

#: The l of each shell from the nucleus outwards, and the same with the f shells outside s and p.
_SHELL_ORDERS = "sspspdspdfspdfsp", "sspspdspdspfdspf"
#: The atomic numbers of xenon and radon, after which an f shell fills.
_BEFORE_F_SHELLS = 54, 86
#: The s and p electrons outside an f shell that is in the core: with both semicore shells in the
#: valence, with the p shell alone, and with neither.
_OUTSIDE_F = (4, 6), (2, 6), (2, 0)
#: In the f block these changes of s, p, d and f cost next to nothing, so a file's choice stands.
_AS_LOW = [0, 0, 1, -1], [0, 0, -1, 1]


def in_ground_state(
    pseudo: Pseudopotential, symbol: str, stated: Sequence[tuple[int, float]]
) -> Pseudopotential:
    """The pseudopotential with its `charge` of electrons in the ground state's shells.

    `stated` has the l and the occupation of each shell that the file lists. Where several cores
    leave that charge, as a lanthanide's with and without its 4f shell, the potential's levels tell.
    """
    number = atomic_numbers[symbol]
    found = dict.fromkeys([*_with_closed_core(number), *_with_f_in_core(number)])
    trials = [replace(pseudo, electrons=each) for each in found if sum(each) == pseudo.charge]
    if not trials:
        raise InputError(f"no closed core of {symbol} leaves its valence of {pseudo.charge}")
    best = trials[0] if len(trials) == 1 else min(trials, key=_inversion)
    own = np.array([sum(max(n, 0) for k, n in stated if k == l) for l in range(4)], float)
    if not (np.allclose(own, own.round()) and round(own.sum()) == pseudo.charge):
        return best
    electrons = tuple(map(round, own))
    moved = np.subtract(electrons, best.electrons).tolist()
    if moved == [0, 0, 0, 0] or (best.electrons[3] and moved in _AS_LOW and _in_f_block(number)):
        return replace(best, electrons=electrons)
    return best


def _in_f_block(number: int) -> bool:
    return any(0 < number - before <= 16 for before in _BEFORE_F_SHELLS)


def _with_closed_core(number: int) -> Iterator[Electrons]:
    """The ground state's electrons outside each core of whole shells."""
    from pyscf.data.elements import CONFIGURATION  # slow to import

    for order in _SHELL_ORDERS:
        left = list(CONFIGURATION[number])
        yield tuple(left)
        for l in map("spdf".index, order):
            left[l] -= min(left[l], 4 * l + 2)
            yield tuple(left)


def _with_f_in_core(number: int) -> Iterator[Electrons]:
    """The electrons of a di-, tri- or tetravalent atom whose open f shell is in the core."""
    for before in _BEFORE_F_SHELLS:
        for d in range(3):
            if 0 < number - before - 2 - d <= 14:
                yield from ((s, p, d, 0) for s, p in _OUTSIDE_F)


def _inversion(pseudo: Pseudopotential) -> float:
    """The atom's highest occupied level less its lowest empty one, in hartree.

    It is about zero or negative in the ground state, and large if a deep shell is left empty.
    """
    (bases, atom), filled = unconfined_atom(pseudo), occupations(pseudo)
    levels = {l: basis.solve(atom.potential)[0] for l, basis in bases.items()}
    highest = max(levels[l][len(shells) - 1] for l, shells in filled.items())
    return float(highest - min(own[len(filled.get(l, ()))] for l, own in levels.items()))
