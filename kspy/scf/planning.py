"""What a calculation will be, and whether it can be run at all. Quick, and small in memory."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from ase.data import atomic_numbers, covalent_radii
from ase.units import Bohr

from kspy.errors import InputError
from kspy.grid.mesh import cutoff_of
from kspy.grid.space import Box, BoxRule
from kspy.hamiltonian.dispersion import check_dispersion
from kspy.hamiltonian.functionals import canonical_name
from kspy.parallel.memory import available_memory
from kspy.parallel.world import world
from kspy.scf.adaptation import adaptive_size, all_metals, check_adaptive, stays_single
from kspy.scf.cutoff import ForceError
from kspy.scf.memory import PairCounts, adaptive_memory, count_pairs, hamiltonian_memory
from kspy.scf.model import Adaptation, Model
from kspy.scf.records import Plan
from kspy.scf.sampling import sampling_warnings
from kspy.scf.slabs import check_vacuum, slab_axis
from kspy.solvers.auto import ProblemSize, choose_solver, solver_memory, solver_refusal
from kspy.solvers.smearing import FERMI_DIRAC
from kspy.system.lattice import WIDEST_BOND
from kspy.system.neighbours import find_pairs
from kspy.system.structure import Structure
from kspy.system.vacuum import find_gaps

#: The most points along one axis of the mesh.
LONGEST_MESH = 100_000
_COLD = 4e-4  # hartree: a kT that a semiconductor's gap hides
_GAP_MAKERS = {"H", "N", "O", "F", "P", "S", "Cl", "Br", "He", "Ne", "Ar"}


def plan(model: Model, structure: Structure) -> Plan:
    """Choose a job's mesh, atomic grids and solver. Raises InputError if it cannot be run."""
    check_dispersion(model.dispersion, canonical_name(model.xc))
    electrons = electrons_by_spin(model, structure)
    n_basis = sum(model.species[symbol].size for symbol in structure.symbols)
    if electrons[0] * len(electrons) > 2 * n_basis:
        raise InputError(
            f"charge, multiplicity: {n_basis} basis functions cannot hold {electrons[0]:g} "
            f"electrons{' of one spin' * (len(electrons) - 1)}. Check both, or use a larger "
            "basis."
        )
    if model.adaptive_basis:
        check_adaptive(model, structure, electrons)
    error = ForceError(model, structure)
    cutoff = model.cutoff or (0.0 if model.mesh else error.default_cutoff())
    box = _box(model, structure, cutoff)
    held = cutoff_of(box.cell, box.shape)
    cutoff = held if model.mesh else cutoff
    available = available_memory()
    _check_memory(hamiltonian_memory(model, box, PairCounts(), 0), available, box, "")
    check_distances(structure)
    check_vacuum(model, box, slab_axis(model, box))

    pairs = count_pairs(model, box)
    spheres = error.spheres(cutoff)
    augmented = float(np.isin(structure.symbols, spheres).mean())
    memory = hamiltonian_memory(model, box, pairs, augmented)
    states, extent = electrons[0] * len(electrons) / 2, _filled_extent(box)
    gapped, whole = expects_gap(model, structure), model.kT < _COLD and not all_metals(structure)
    size = ProblemSize(n_basis, states, pairs.stored, tuple(extent), gapped, whole)
    size = replace(size, fermi_dirac=model.smearing == FERMI_DIRAC.name)
    if not model.kpoints.is_gamma:
        size = replace(size, kpoints=-(-model.kpoints.count // world().size))
    solver, reason, needed = _solver(model, box, size, available - memory, len(electrons))
    advice = ""
    adaptable = not (
        model.adaptive_basis or size.kpoints or model.free_spin or all_metals(structure)
    )
    if memory + needed > available and adaptable and len(structure.real) == len(structure):
        adapted = replace(model, adaptive_basis=Adaptation(), solver="auto")
        less = memory + _solver(adapted, box, size, available - memory, len(electrons))[2]
        if less <= available:
            advice = (
                f" If the system has a gap, `adaptive_basis: true` with the solver auto would need "
                f"about {less / 1e9:.1f} GB."
            )
    memory += needed
    if size.kpoints and memory > available:
        raise InputError(
            f"kpoints: not enough memory: {model.kpoints.count:,} k-points with {n_basis} basis "
            f"functions and {solver} need about {memory / 1e9:,.1f} GB, and {available / 1e9:.1f} "
            "GB are available. Give fewer k-points, such as `kpoints: [1, 1, 1]` for the Gamma "
            "point alone, or use more nodes."
        )
    _check_memory(memory, available, box, f" and {n_basis} basis functions with {solver}", advice)
    return Plan(
        n_atoms=len(structure),
        n_basis=n_basis,
        n_electrons=round(sum(electrons)),
        mesh=box.shape,
        cutoff=cutoff,
        tolerance=model.scf_tolerance,
        solver=solver,
        solver_reason=reason,
        memory=memory,
        ranks=world().size,
        warnings=(*filter(None, [error.warning(cutoff, held)]), *_warnings(model, structure)),
        atomic_grids=model.atomic_grids,
        spheres=spheres,
        force_error=error.at(cutoff, held),
        n_adaptive_basis=adaptive_size(model, structure) if model.adaptive_basis else None,
        kpoints=model.kpoints,
    )


def _solver(
    model: Model, box: Box, size: ProblemSize, room: int, spins: int
) -> tuple[str, str, int]:
    """The solver, why `auto` chose it, and the bytes that it and any adaptive basis need."""
    basis, solver, reason = 0, model.solver, ""
    if model.adaptive_basis:
        contracted = adaptive_size(model, box.structure)
        size = replace(size, single=stays_single(model, len(box.structure)))
        basis, stored = adaptive_memory(model, box, size, contracted)
        size = replace(size, dimension=contracted, stored=stored, contracted=True)
    if solver == "auto":
        solver, reason = world().broadcast(choose_solver(size, room // spins - basis))
    elif refusal := solver_refusal(solver, size):
        raise InputError(f"solver: {refusal}")
    return solver, reason, spins * (basis + solver_memory(solver, size))


def electrons_by_spin(model: Model, structure: Structure) -> tuple[float, ...]:
    """The electrons of each spin channel: one number, or with spin polarisation up and down.

    With free spin only their sum counts. With k-points they need not be whole.
    """
    total = model.electrons(structure)
    valence = total + model.charge
    unpaired = total % 2 if model.multiplicity is None else model.multiplicity - 1
    metal = structure.cell is not None and model.multiplicity == 1
    if total < 1:
        raise InputError(f"charge: {model.charge} leaves none of the {valence} valence electrons.")
    if unpaired > total or ((total - unpaired) % 2 and model.kpoints.is_gamma):
        raise InputError(
            f"multiplicity: {model.multiplicity} is impossible with charge {model.charge}, which "
            f"leaves {total} valence electrons. Use an {'even' if total % 2 else 'odd'} "
            f"multiplicity from {1 + total % 2} to {total + 1}, or `free`, or change the charge."
            + (" A metal needs none of these if it has `kpoints`." if metal else "")
        )
    return ((total + unpaired) / 2, (total - unpaired) / 2) if model.spins == 2 else (total,)


def check_distances(structure: Structure) -> None:
    """Refuse atoms closer than 35% of a bond, or than 0.35 Angstrom."""
    radii = covalent_radii[[atomic_numbers[symbol] for symbol in structure.elements]].clip(min=0.5)
    pairs = find_pairs(structure, 0.7 * radii.max() / Bohr)[len(structure) :]
    close = pairs[pairs.distances * Bohr < 0.35 * (radii[pairs.first] + radii[pairs.second])]
    if len(close):
        k = close.distances.argmin()
        a, b = (f"{i + 1} ({structure.symbols[i]})" for i in (close.first[k], close.second[k]))
        direct = structure.positions[close.second[k]] - structure.positions[close.first[k]]
        image = "" if np.allclose(direct, close.vectors[k]) else ", through a periodic image"
        raise InputError(
            f"structure: atoms {a} and {b}, counted from 1, overlap: they are "
            f"{close.distances[k] * Bohr:.3f} Angstrom apart{image}. Remove a duplicate atom, or "
            "check the cell and the units."
        )


def expects_gap(model: Model, structure: Structure) -> bool:
    """Whether the elements and kT suggest a wide gap. A wrong guess costs time, but no accuracy."""
    structure = structure.without_ghosts()
    light = sum(symbol in _GAP_MAKERS for symbol in structure.symbols)
    metals = set(structure.symbols) - _GAP_MAKERS - {"B", "C"}
    return not metals and 3 * light >= len(structure) and model.kT < 0.004


def box_rule(model: Model, structure: Structure, cutoff: float) -> BoxRule:
    """How the box follows the atoms. An anion reaches further than its atoms, so it is not snug."""
    snug = model.atomic_grids and model.charge >= 0
    return BoxRule(structure, model.species, cutoff, model.mesh, snug=snug)


def _box(model: Model, structure: Structure, cutoff: float) -> Box:
    if structure.cell is None:
        longest = np.ptp(structure.positions, axis=0).max() + 12
    else:
        longest = np.linalg.norm(structure.cell, axis=1).max()
    points = max(model.mesh) if model.mesh else longest * math.sqrt(2 * cutoff) / np.pi
    if not points <= LONGEST_MESH:
        raise InputError(
            f"{'mesh' if model.mesh else 'cutoff'}: a mesh with {points:.3g} points along one axis "
            f"is over the limit of {LONGEST_MESH}, and would not fit in memory. Lower the cutoff, "
            "or check the cell and the units."
        )
    return box_rule(model, structure, cutoff).box(structure)


def _filled_extent(box: Box) -> np.ndarray:
    """The cell's widths without their vacuum."""
    widths, gaps, *_ = find_gaps(box.structure.positions, box.cell)
    return widths - np.maximum(gaps - WIDEST_BOND, 0)


def _check_memory(needed: int, available: int, box: Box, more: str, advice: str = "") -> None:
    if needed > available:
        raise InputError(
            f"not enough memory: {len(box.structure)} atoms on a mesh of "
            f"{' x '.join(map(str, box.shape))} points{more} need about {needed / 1e9:.1f} GB, and "
            f"{available / 1e9:.1f} GB are available. Lower the cutoff, or use fewer atoms, a "
            f"smaller basis, a sparse solver or more nodes.{advice}"
        )


def _warnings(model: Model, structure: Structure) -> Iterator[str]:
    if structure.cell is None:
        return
    if "kpoints" not in model.reasons:
        yield from sampling_warnings(model.kpoints, structure)
    if model.charge:
        yield (
            f"The cell has a charge of {model.charge:+d} and gets a uniform neutralising "
            "background, so its energy depends on the cell's size. For an ion, give no cell."
        )
