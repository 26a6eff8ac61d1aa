"""Exchange-correlation functionals by name: vector kernels for LDA and PBE, libxc for the rest."""

from __future__ import annotations

import difflib
import re
from typing import Protocol

import numpy as np
from threadpoolctl import ThreadpoolController

from kspy.errors import InputError
from kspy.grid.simd import BATCH
from kspy.hamiltonian import functional_kernels as kernels

#: The short names, in libxc's terms.
NAMED = {
    "LDA": "LDA_XC_TETER93",
    "PBE": "GGA_X_PBE+GGA_C_PBE",
    "BLYP": "GGA_X_B88+GGA_C_LYP",
}
_ALIASES = {"PADE": "LDA", "TETER93": "LDA"} | {parts: name for name, parts in NAMED.items()}
#: libxc has no energy for these, and ends the process if asked for one.
_POTENTIAL_ONLY = ("GGA_X_LB", "GGA_X_LBM", "LDA_XC_TIH")


class Functional(Protocol):
    name: str
    uses_gradients: bool

    def evaluate(self, rho: np.ndarray, sigma: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        """The summed energy per volume, and its derivatives by both (component, point) arrays."""


def create_functional(xc: str) -> Functional:
    name = canonical_name(xc)
    return Compiled(name) if name in ("LDA", "PBE") else Libxc(name)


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


class Compiled:
    def __init__(self, name: str) -> None:
        self.name, self.uses_gradients = name, name == "PBE"
        self._kernels = (
            (kernels.pbe, kernels.spin_pbe) if name == "PBE" else (kernels.lda, kernels.spin_lda)
        )

    def evaluate(self, rho: np.ndarray, sigma: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        points = rho.shape[1]
        if points % BATCH:
            rho, sigma = (np.pad(x, [(0, 0), (0, -points % BATCH)]) for x in (rho, sigma))
        by_rho, by_sigma = np.empty_like(rho), np.empty_like(sigma)
        energy = self._kernels[len(rho) - 1](rho, sigma, by_rho, by_sigma)
        return energy, by_rho[:, :points], by_sigma[:, :points]


class Libxc:
    def __init__(self, name: str) -> None:
        from pyscf.dft import libxc

        self.name, self._libxc, self._names = name, libxc, NAMED.get(name, name)
        self._openmp = ThreadpoolController().select(user_api="openmp")
        self.uses_gradients = "GGA" in self._names

    def evaluate(self, rho: np.ndarray, sigma: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        (kept,) = np.nonzero(rho.sum(axis=0) > kernels.DENSITY_FLOOR)
        by_rho, by_sigma = np.zeros_like(rho), np.zeros_like(sigma)
        if not len(kept):
            return 0.0, by_rho, by_sigma
        # PySCF takes gradients, not their products: build two with the same lengths and angle.
        given = np.zeros((len(rho), 4 if self.uses_gradients else 1, len(kept)))
        given[:, 0] = np.maximum(rho[:, kept], kernels.DENSITY_FLOOR / 2)
        if self.uses_gradients:
            given[0, 1] = np.sqrt(sigma[0, kept])
        if len(sigma) == 3:
            given[1, 1] = sigma[1, kept] / np.maximum(given[0, 1], 1e-150)
            given[1, 2] = np.sqrt(np.maximum(sigma[2, kept] - given[1, 1] ** 2, 0))
        with self._openmp.limit(limits=1):  # the caller runs one of these on each thread
            energy, (potential, *others), *_ = self._libxc.eval_xc(
                self._names, given if len(rho) == 2 else given[0], spin=len(rho) - 1
            )
        by_rho[:, kept] = potential.T
        if self.uses_gradients:
            by_sigma[:, kept] = others[0].T
        return float(energy @ given[:, 0].sum(axis=0)), by_rho, by_sigma
