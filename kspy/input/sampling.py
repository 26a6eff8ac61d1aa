"""From the key `kpoints` to a job's k-mesh."""

from __future__ import annotations

import logging
from dataclasses import replace

import numpy as np
from ase import Atoms, units

from kspy.input import limits
from kspy.input.kpoints import KPointChoice
from kspy.input.settings import Settings
from kspy.input.stated_pbc import stated_pbc
from kspy.input.words import listed
from kspy.scf.model import Model
from kspy.scf.review import gap_needs_check
from kspy.scf.sampling import Sampling, breaks_symmetry, likely_material
from kspy.solvers.auto import KPOINT_SOLVERS
from kspy.system.kpoints import KMesh
from kspy.system.structure import Structure

log = logging.getLogger(__name__)


def with_kpoints(model: Model, settings: Settings, atoms: Atoms, structure: Structure) -> Model:
    """The model with its k-mesh, and with the rule that gave it. Raises ValueError."""
    choice, pbc = settings.kpoints, tuple(stated_pbc(atoms).tolist())
    if structure.cell is None:
        if choice not in (KPointChoice(), KPointChoice((1, 1, 1))):
            raise ValueError("a molecule has no lattice; give a `cell`, or remove this.")
        return model
    gamma_only = _only_at_gamma(settings, model.solver)
    if choice.is_auto:
        return _with_automatic_mesh(model, structure, pbc, gamma_only)
    model = _with_given_mesh(model, choice, structure, pbc)
    if gamma_only and not model.kpoints.is_gamma:
        cells = np.multiply(settings.repeat, model.kpoints.shape).tolist()
        other = f"the solver {listed(KPOINT_SOLVERS)}" if "solver" in gamma_only else "remove it"
        raise ValueError(
            f"{gamma_only} works at the Gamma point only; use `repeat: {cells}` in place of "
            f"k-points, or {other}."
        )
    return replace(model, sampling=None) if gamma_only else model


def _only_at_gamma(settings: Settings, solver: str) -> str | None:
    """What the input names that does not work with k-points."""
    if settings.adaptive_basis is not None:
        return "adaptive_basis"
    if solver not in ("auto", *KPOINT_SOLVERS):
        return f"the solver {solver}"
    return "the property matrices" if "matrices" in settings.properties else None


def _with_automatic_mesh(
    model: Model, structure: Structure, pbc: tuple[bool, ...], gamma_only: str | None
) -> Model:
    sampling = Sampling(pbc, likely_material(structure))
    mesh, reason = sampling.mesh_for(structure), sampling.reason(structure, "the atoms suggest")
    if not gamma_only:
        model = replace(model, kpoints=mesh, sampling=sampling).because("kpoints", reason)
        return replace(model, unchecked=frozenset(["gap"] * gap_needs_check(model, structure)))
    if not mesh.is_gamma:
        reason = f"{gamma_only} works only there"
        log.warning(
            "This run is at the Gamma point alone, since %s, but the cell is too small for that: "
            "it needs %s k-points. Enlarge it with `repeat`, or do without %s.",
            reason,
            list(mesh.shape),
            gamma_only,
        )
    return model.because("kpoints", reason)


def _with_given_mesh(
    model: Model, choice: KPointChoice, structure: Structure, pbc: tuple[bool, ...]
) -> Model:
    a, b, c = (np.array(pbc) & choice.shift).tolist()
    if choice.mesh:
        if (opened := (np.array(choice.mesh) > 1) & ~np.array(pbc)).any():
            raise ValueError(
                f"the structure is not periodic along cell vector {opened.argmax() + 1}, since its "
                f"pbc is false there; use {np.where(pbc, choice.mesh, 1).tolist()}."
            )
        return replace(model, kpoints=KMesh(choice.mesh, (a, b, c)))
    assert choice.spacing
    sampling = Sampling(pbc, spacing=choice.spacing * units.Bohr, shift=(a, b, c))
    if max((mesh := sampling.mesh_for(structure)).shape) > limits.KPOINTS:
        raise ValueError("the spacing gives a mesh too large for any memory; raise it.")
    return replace(model, kpoints=mesh, sampling=sampling)


def require_symmetric_shift(mesh: KMesh, atoms: Atoms, structure: Structure) -> None:
    """Refuse a shift whose want of symmetry a cell relaxation would pass on to the cell."""
    pbc, unshifted = tuple(stated_pbc(atoms).tolist()), replace(mesh, shift=(False,) * 3)
    if breaks_symmetry(mesh, structure, pbc) and not breaks_symmetry(unshifted, structure, pbc):
        raise ValueError(
            "this lattice does not allow the shift: the shifted mesh has less symmetry, so the "
            "cell would relax to a distorted shape. Remove `shift`."
        )
