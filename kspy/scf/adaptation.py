"""Whether an adaptive basis suits a job, and what follows from it. Nothing here is compiled."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

from ase.data import atomic_numbers

from kspy.adaptive.sizes import NONMETALS, SINGLE_GRADIENT, SINGLE_RESIDUAL, function_count
from kspy.errors import InputError
from kspy.scf.model import Model
from kspy.system.structure import Structure

#: The contraction's error, in hartree per atom, above which the user is told.
LARGEST_ERROR = 3e-4
#: Up to so many atoms a fully converged basis is cheap.
_FEW_ATOMS = 100
#: The adaptive functions' default tolerance over the SCF's: for few atoms, in dynamics, and
#: otherwise.
_FEW, _DYNAMICS, _LOOSE = {"normal": 10, "tight": 1}, 2, 300
_LOOSEST = 3e-4
#: Entropies, in units of k. Above the first, some state is partly filled. A metal has more than
#: the second, which is that of one half-filled threefold level, and more than the third per atom.
_PARTLY_FILLED, _ONE_LEVEL, _METALLIC = 0.1, 4.2, 0.01
_TELLING_RESIDUAL = 1e-2  # of an SCF step whose entropy means something


def adaptive_size(model: Model, structure: Structure) -> int:
    """The number of adaptive functions."""
    each = {symbol: function_count(species) for symbol, species in model.species.items()}
    return sum(each[symbol] for symbol in structure.symbols)


def all_metals(structure: Structure) -> bool:
    """Whether every element of the structure is a metal."""
    return set(structure.elements).isdisjoint(NONMETALS)


def _metal(evidence: str) -> InputError:
    return InputError(
        f"adaptive_basis: the system is a metal ({evidence}). Its states at the Fermi level "
        "cannot be made of a few local functions, so its energy and forces would be wrong. Remove "
        "adaptive_basis; the solvers cs2cf and pexsi suit large metals."
    )


def check_adaptive(model: Model, structure: Structure, electrons: Sequence[float]) -> None:
    """Raise InputError if an adaptive basis cannot serve this job."""
    if model.free_spin:
        raise InputError(
            "adaptive_basis does not work with `multiplicity: free`, since each spin's functions "
            "are made for a fixed number of electrons. Give the multiplicity as a number, which "
            "is 1 for an antiferromagnet."
        )
    if len(structure.real) < len(structure):
        raise InputError(
            "adaptive_basis does not work with ghosts, since it makes functions only for occupied "
            "shells. Remove one of the two."
        )
    if all_metals(structure):
        elements = ", ".join(sorted(set(structure.symbols), key=atomic_numbers.__getitem__))
        raise _metal(elements)
    if electrons[0] * len(electrons) > 2 * (size := adaptive_size(model, structure)):
        raise InputError(
            f"adaptive_basis: its {size} functions, one for each orbital of the atoms' occupied "
            f"shells, cannot hold {electrons[0]:g} electrons"
            f"{' of one spin' * (len(electrons) - 1)}. "
            "Check charge and multiplicity, or remove adaptive_basis."
        )


def basis_tolerances(model: Model, atoms: int) -> tuple[float, float]:
    """The bounds on the energy's gradient by the adaptive functions: at rest, and in dynamics."""
    assert model.adaptive_basis
    factors = _FEW[model.precision] if atoms <= _FEW_ATOMS else _LOOSE, _DYNAMICS
    rest, dynamics = (
        model.adaptive_basis.tolerance or min(factor * model.scf_tolerance, _LOOSEST)
        for factor in factors
    )
    return rest, dynamics


def stays_single(model: Model, atoms: int) -> bool:
    """Whether single precision will serve throughout. Atoms that move may be in dynamics."""
    tolerance = basis_tolerances(model, atoms)[model.geometries > 1]
    return tolerance >= SINGLE_GRADIENT and model.scf_tolerance >= SINGLE_RESIDUAL


def is_metallic(entropy: float, atoms: int) -> bool:
    """Whether an entropy at the Gamma point, in units of k, is more than a defect's level has."""
    return entropy > max(_ONE_LEVEL, _METALLIC * atoms)


def check_gap(entropy: float, residual: float, atoms: int) -> None:
    """Refuse a metal as soon as an SCF step shows it. The entropy is in units of k."""
    if residual < _TELLING_RESIDUAL and is_metallic(entropy, atoms):
        raise _metal(
            f"its partly filled states have an entropy of {entropy / atoms:.2f} k per atom"
        )


def contraction_warnings(error: float, entropy: float) -> Iterator[str]:
    """Warnings about a converged result in an adaptive basis. `error` is in hartree per atom."""
    if error > LARGEST_ERROR:
        yield (
            f"In the adaptive basis the energy lies about {error:.0e} hartree per atom above that "
            "of the full basis. Give adaptive_basis a larger radius, or remove it if the system "
            "has little or no gap."
        )
    if entropy > _PARTLY_FILLED:
        yield (
            "Some states are partly filled. The adaptive basis can miss an empty state close to "
            "them, which its estimated error does not show. Check against the full basis."
        )
