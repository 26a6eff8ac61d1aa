"""The Fermi operator expansion in Chebyshev polynomials, after CheSS (Mohr et al., 2017)."""

from kspy.solvers.foe.solver import Foe

__all__ = ["Foe"]
