"""Polar slabs: a layer of upright molecules, whose dipole and vacuum levels have closed forms."""

import logging
from functools import cache

import numpy as np
import pytest
from ase import Atoms, units
from ase.build import bulk, molecule
from ground_states import engine_for, ground_state

from kspy.errors import InputError
from kspy.input.job import to_structure

CHEAP = {"basis": "SZV-MOLOPT-SR-GTH", "xc": "LDA"}


def layer(height=11.0, side=3.6):
    return Atoms("FH", [[0, 0, 0], [0.2, 0.1, 0.92]], cell=[side, side, height], pbc=True)


@cache
def on_one_mesh(height, corrected):
    mesh = [40, 40, round(height / 11 * 120)]
    return ground_state(layer(height), **CHEAP, mesh=mesh, dipole_correction=corrected)


def test_the_energy_no_longer_depends_on_the_vacuum():
    thin, thick = on_one_mesh(11, True), on_one_mesh(22, True)
    assert thin.free_energy == pytest.approx(thick.free_energy, abs=2e-6)
    np.testing.assert_allclose(thin.forces, thick.forces, atol=2e-5)
    np.testing.assert_allclose(thin.work_functions, thick.work_functions, atol=1e-4)
    assert abs(on_one_mesh(11, False).free_energy - on_one_mesh(22, False).free_energy) > 1e-3


def test_far_apart_molecules_have_the_free_molecules_dipole_and_levels():
    atoms, area = layer(12, 11), (11 / units.Bohr) ** 2
    atoms.pbc = True, True, False
    state = ground_state(atoms, **CHEAP, dipole_correction=True)
    alone = ground_state(Atoms(atoms.symbols, atoms.positions), **CHEAP)
    below, above = state.vacuum_levels
    assert below - above == pytest.approx(4 * np.pi * alone.dipole[2] / area, rel=0.01)
    assert np.mean(state.work_functions) == pytest.approx(-alone.chemical_potential, abs=1e-3)


@pytest.mark.parametrize("axes", [(2, 0, 1), (1, 2, 0)])
def test_the_slab_may_lie_anywhere_in_a_slanted_cell(axes):
    atoms = layer()
    atoms.cell[2] += atoms.cell[0] / 3  # only the images move
    atoms.translate(atoms.cell[2] * 70 / 72)
    atoms.set_cell(atoms.cell[list(axes)])
    state = ground_state(atoms, **CHEAP, dipole_correction=True)
    plain = ground_state(layer(), **CHEAP, dipole_correction=True)
    assert state.free_energy == pytest.approx(plain.free_energy, abs=3e-5)
    np.testing.assert_allclose(state.work_functions, plain.work_functions, atol=1e-4)


@pytest.mark.parametrize(("symbols", "warnings"), [("FH", 1), ("H2", 0)])
def test_an_uncorrected_dipole_gets_one_warning(caplog, symbols, warnings):
    atoms = layer()
    atoms.symbols = symbols
    engine = engine_for(atoms, **CHEAP)
    with caplog.at_level(logging.WARNING, "kspy"):
        for _ in range(2):
            assert engine.compute(to_structure(atoms)).vacuum_levels is None
    assert caplog.text.count("Remove `dipole_correction: false`") == warnings


@pytest.mark.parametrize(
    ("atoms", "charge", "cause"),
    [(bulk("Si"), 0, "no vacuum"), (molecule("HF"), 0, "without a cell"), (layer(), 2, "charge")],
)
def test_a_correction_without_meaning_is_refused(atoms, charge, cause):
    with pytest.raises(InputError, match=f"dipole_correction: .*{cause}"):
        engine_for(atoms, charge=charge, dipole_correction=True)
