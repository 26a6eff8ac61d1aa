"""Whether an adaptive basis suits a job, and what follows from it. Nothing here is compiled."""

from __future__ import annotations

from collections.abc import Sequence

from ase.data import atomic_numbers

from kspy.adaptive.sizes import NONMETALS, function_count
from kspy.errors import InputError
from kspy.scf.model import Model
from kspy.scf.records import Plan
from kspy.system.structure import Structure

#: The contraction's error, in hartree per atom, above which the user is told.
LARGEST_ERROR = 3e-4
#: Up to so many atoms a fully converged basis is cheap.
_FEW_ATOMS = 100
#: The default tolerance of the functions over the SCF's: for few atoms, in dynamics, and otherwise.
_TIGHT, _DYNAMICS, _LOOSE = 10, 2, 300
_LOOSEST = 3e-4
_SPILLED = 2e-3  # the entropy per atom, in units of k, above which a system counts as a metal


def adaptive_size(model: Model, structure: Structure) -> int:
    """The number of adaptive functions."""
    each = {symbol: function_count(species) for symbol, species in model.species.items()}
    return sum(each[symbol] for symbol in structure.symbols)


def all_metals(structure: Structure) -> bool:
    return set(structure.symbols).isdisjoint(NONMETALS)


def check_adaptive(model: Model, structure: Structure, electrons: Sequence[int]) -> None:
    if all_metals(structure):
        elements = ", ".join(sorted(set(structure.symbols), key=atomic_numbers.__getitem__))
        raise InputError(
            f"adaptive_basis: the system is a metal ({elements}). Its states at the Fermi level "
            "cannot be made of a few local functions, and the energy would be too high. Remove "
            "adaptive_basis; the solvers cs2cf and pexsi suit large metals."
        )
    if electrons[0] * len(electrons) > 2 * (size := adaptive_size(model, structure)):
        raise InputError(
            f"adaptive_basis: its {size} functions, one for each orbital of the atoms' occupied "
            f"shells, cannot hold {electrons[0]} electrons{' of one spin' * (len(electrons) - 1)}. "
            "Check charge and multiplicity, or remove adaptive_basis."
        )


def basis_tolerances(model: Model, plan: Plan) -> tuple[float, float]:
    """On the gradient of the energy by the adaptive functions: at rest, and in dynamics."""
    assert model.adaptive_basis
    factors = _TIGHT if plan.n_atoms <= _FEW_ATOMS else _LOOSE, _DYNAMICS
    rest, dynamics = (
        model.adaptive_basis.tolerance or min(factor * plan.tolerance, _LOOSEST)
        for factor in factors
    )
    return rest, dynamics


def verdict(error: float, entropy: float) -> str | None:
    """A warning if the estimated error is large. For a metal that is an InputError.

    Both arguments are per atom.
    """
    if error <= LARGEST_ERROR:
        return None
    size = f"about {error:.0e} hartree per atom above that of the full basis"
    if entropy > _SPILLED:
        raise InputError(
            "adaptive_basis: the system is a metal, with partly filled states that cannot be made "
            f"of a few local functions. Its energy would lie {size}. Remove adaptive_basis; the "
            "solvers cs2cf and pexsi suit large metals."
        )
    return (
        f"In the adaptive basis the energy lies {size}. Give adaptive_basis a larger radius, or "
        "remove it if the system has little or no gap."
    )
