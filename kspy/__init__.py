"""Kohn-Sham DFT with Gaussians, plane waves and pluggable solvers."""

from typing import Any

__version__ = "0.2.0"
__all__ = ["KSPy"]


def __getattr__(name: str) -> Any:
    # Loaded on first use, so that `kspy --help` and `kspy.solvers` do not pay for ASE and PySCF.
    if name == "KSPy":
        from kspy.calculator import KSPy

        return KSPy
    raise AttributeError(f"module 'kspy' has no attribute {name!r}")
