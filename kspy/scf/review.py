"""Checks the guesses about spin and k-points against the SCF, as soon as it can tell."""

from __future__ import annotations

import logging
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace

import numpy as np
from ase.units import Bohr, Hartree

from kspy.linalg.blocks import BlockMatrix
from kspy.scf.adaptation import is_metallic
from kspy.scf.levels import Levels
from kspy.scf.loop import Iterate
from kspy.scf.model import Model
from kspy.scf.observables import atomic_moments
from kspy.scf.records import Step
from kspy.scf.sampling import MATERIALS, METAL, MOLECULES, SEMICONDUCTOR, material_with_gap
from kspy.scf.spin import VANISHED, has_open_shell, is_bulk_metal, magnetic_elements
from kspy.system.lattice import largest_strain
from kspy.system.structure import Structure

log = logging.getLogger(__name__)

#: From this residual on, the levels are within a few tenths of an eV of their final places.
_TELLING_RESIDUAL = 3e-3
#: An SCF that has not come so far in so many steps is judged as it is.
_PATIENCE = 10
#: The electrons for each atom that may lie in the gap, as a defect's do, and leave it a gap.
_DEFECT_ELECTRONS = 0.04
#: A system that was tried with spin is tried again after this strain, or an atom's moving so far.
_NEW_STRAIN, _NEW_PLACE = 0.02, 0.5 / Bohr


class Review:
    """Answers a model's `unchecked` questions from the steps of its SCF.

    The k-mesh is only ever made finer, and spin is tried once, so the revisions come to an end.
    """

    def __init__(self) -> None:
        #: The geometry at which the moments last vanished.
        self._unmagnetic: Structure | None = None
        self._warned = False

    def reopened(self, model: Model, structure: Structure) -> Model:
        """The model for a later geometry, where a system without spin may have become magnetic."""
        if not model.finds_spin or model.spins == 2 or self._was_tried_near(structure):
            return model
        model = replace(model, unchecked=model.unchecked | {"spin"})
        if magnets := ", ".join(magnetic_elements(model)):
            reason = f"{magnets} may be magnetic in this geometry"
            return replace(model, multiplicity=None).because("spin", reason)
        return model

    def watch_spin(self, model: Model, structure: Structure, last: Iterate) -> None:
        """Warn if a level has become partly filled in dynamics, whose spin cannot change."""
        untried = model.finds_spin and model.spins == 1 and self._unmagnetic is None
        if untried and not self._warned and has_open_shell(model, structure, last.entropy):
            self._warned = True
            log.warning(
                "A level has become partly filled, as when a bond breaks, and the dynamics goes "
                "on without spin. To let it become magnetic, start with `multiplicity: free`."
            )

    def _was_tried_near(self, structure: Structure) -> bool:
        if (old := self._unmagnetic) is None:
            return False
        positions = old.positions
        if old.cell is not None and structure.cell is not None:
            if largest_strain(old.cell, structure.cell) > _NEW_STRAIN:
                return False
            positions = positions @ np.linalg.solve(old.cell, structure.cell)
        return bool(np.linalg.norm(structure.positions - positions, axis=1).max() < _NEW_PLACE)

    def revised(
        self,
        model: Model,
        structure: Structure,
        overlap: BlockMatrix,
        steps: Sequence[Step],
        last: Iterate,
    ) -> Model:
        """The model after these steps with it: the same object, if they tell nothing new."""
        telling = last.converged or last.residual < _TELLING_RESIDUAL
        if not model.unchecked or not (telling or len(steps) >= _PATIENCE):
            return model
        if "spin" in model.unchecked:
            if model.spins == 2:
                revised = self._without_idle_spin(model, structure, overlap, last)
            else:  # at 0 K a partly filled level has no entropy, but keeps the SCF from settling
                flickers = not (telling or model.kT) and model.kpoints.is_gamma
                revised = _with_needed_spin(model, structure, last.entropy, flickers=flickers)
            if revised.spins != model.spins:
                return revised
            model = revised
        if "gap" in model.unchecked:
            electrons = model.electrons(structure)
            return _with_mesh_for_gap(
                model, structure, last, lambda: Levels.of(model, overlap, last, electrons)
            )
        return model

    def _without_idle_spin(
        self, model: Model, structure: Structure, overlap: BlockMatrix, last: Iterate
    ) -> Model:
        moments = atomic_moments(last.matrices, overlap)
        assert moments is not None
        checked = replace(model, unchecked=model.unchecked - {"spin"})
        if np.abs(moments).sum() < VANISHED:
            self._unmagnetic = structure
            reason = "the moments of a polarised start vanished"
            return replace(checked, multiplicity=1).because("spin", reason)
        if not last.converged:
            return model
        magnets = np.isin(structure.symbols, magnetic_elements(model))
        if magnets.sum() > 1 and not set(structure.symbols) <= {"Fe", "Co", "Ni"}:
            log.warning(
                "The spins were started parallel, and another magnetic order may be lower. To "
                "compare, give `moments` of both signs."
            )
        return checked

    def save(self) -> dict[str, np.ndarray]:
        if (old := self._unmagnetic) is None:
            return {}
        saved = {"symbols": np.array(old.symbols), "positions": old.positions}
        return saved if old.cell is None else saved | {"cell": old.cell}

    def load(self, saved: Mapping[str, np.ndarray]) -> None:
        if "positions" in saved:
            symbols = tuple(saved["symbols"].tolist())
            self._unmagnetic = Structure(symbols, saved["positions"], saved.get("cell"))


def revision_note(model: Model, *, same_mesh: bool) -> str:
    """The line of the log that tells of a revised model."""
    if same_mesh:
        return (
            f"Going on {'with' if model.spins == 2 else 'without'} spin: {model.reasons['spin']}."
        )
    return f"Going on with {list(model.kpoints.shape)} k-points: {model.reasons['kpoints']}."


def _with_needed_spin(
    model: Model, structure: Structure, entropy: float, *, flickers: bool
) -> Model:
    if has_open_shell(model, structure, entropy) or (flickers and not is_bulk_metal(structure)):
        reason = "without it a level is partly filled, so the spins start parallel"
        return replace(model, multiplicity=None).because("spin", reason)
    checked = replace(model, unchecked=model.unchecked - {"spin"})
    return checked.because("spin", "neither the elements nor the levels call for it")


def gap_needs_check(model: Model, structure: Structure) -> bool:
    """Whether the gap could change the k-mesh. A semiconductor's large cell is large for any."""
    if model.sampling is None or model.sampling.material in {None, METAL}:
        return False
    return model.sampling.length_of(structure) < MATERIALS[SEMICONDUCTOR].large_length


def _with_mesh_for_gap(
    model: Model, structure: Structure, last: Iterate, levels: Callable[[], Levels]
) -> Model:
    """The model with the k-mesh that the step's gap needs. A finer one is checked in its turn."""
    assert model.sampling and model.sampling.material
    guess, atoms = model.sampling.material, len(structure.real)
    if guess == MOLECULES and model.kpoints.is_gamma:  # flat bands, with any gap: spare the levels
        gap = 0.0 if is_metallic(last.entropy, atoms) else np.inf
    else:
        gap = levels().gap(2 * int(_DEFECT_ELECTRONS * atoms / 2))
    sampling = replace(model.sampling, material=material_with_gap(gap, guess))
    revised = replace(model, sampling=sampling, unchecked=model.unchecked - {"gap"})
    if sampling.material == guess:
        return revised
    revised = replace(revised, kpoints=sampling.mesh_for(structure))
    if revised.kpoints != model.kpoints and gap_needs_check(revised, structure):
        revised = replace(revised, unchecked=model.unchecked)
    evidence = f"the SCF's gap of {gap * Hartree:.1f} eV is that of"
    return revised.because("kpoints", sampling.reason(structure, evidence))
