"""Pole expansion and selected inversion (Lin, Chen, Yang and He, 2013)."""

from kspy.solvers.pexsi.solver import Pexsi

__all__ = ["Pexsi"]
