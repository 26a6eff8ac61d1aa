"""The search for a local potential with which an element's pseudopotential passes its checks."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from kspy.hamiltonian.functionals import create_functional
from kspy.oncv.checks import Errors, errors_of, fault, true_poles
from kspy.oncv.choices import Choices
from kspy.oncv.generator import PseudoAtom, pseudo_atom, pseudopotential
from kspy.system.species import Pseudopotential

#: The local potentials to try, cheapest first: sqrt(a) times the least core radius, and the lift.
#: A deep one binds ghost states, and a lift costs three-centre integrals.
_LOCAL_FORMS = (2.9, 0.0), (2.4, 0.0), (2.9, 0.5), (2.9, 0.7), (2.9, 0.3), (2.0, 0.0)
#: The largest exponent of an ion that a mesh of 200 Ry holds.
_SHARPEST_ION = 4.5
#: The search ends at a potential whose `Errors.ghost` and strengths, in hartree, are below these.
#: A greater strength comes from a nearly singular B, and magnifies the errors of screening.
_SMALL_GHOST_ERROR, _STRONGEST = 0.08, 40.0


class Generated(NamedTuple):
    pseudo: Pseudopotential
    atom: PseudoAtom
    errors: Errors

    @property
    def doubt(self) -> float:
        """Below 1 for a potential that is well within its limits."""
        strongest = max(np.abs(channel.coupling).max() for channel in self.pseudo.channels)
        return max(self.errors.ghost / _SMALL_GHOST_ERROR, strongest / _STRONGEST)


def generate(choices: Choices, xc: str) -> Generated:
    """A sound pseudopotential for a functional. Raises ArithmeticError, which says what fails."""
    atom, radius = pseudo_atom(choices, create_functional(xc)), min(choices.channels).radius
    poles, tried = true_poles(atom), []
    for sharpness, lift in _LOCAL_FORMS:
        pseudo = pseudopotential(atom, min((sharpness / radius) ** 2, _SHARPEST_ION), lift)
        tried.append(Generated(pseudo, atom, errors_of(pseudo, atom, poles)))
        if tried[-1].doubt < 1 and not fault(tried[-1].errors):
            break
    best = min(tried, key=lambda each: (bool(fault(each.errors)), each.doubt))
    if reason := fault(best.errors):
        raise ArithmeticError(reason)
    return best
