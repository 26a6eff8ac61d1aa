"""The mixer's model of the screening, and the secants that an earlier release stored."""

import numpy as np
import pytest
from ase.build import bulk
from ground_states import ground_state
from scipy.special import entr, expit

from kspy.grid.mesh import Mesh
from kspy.hamiltonian.density import Density
from kspy.scf.mixing import Mixer
from kspy.scf.screening import LocalScreening, kerker_factor, sommerfeld_dos

CELL = np.array([[14.0, 0, 0], [2, 15, 0], [-1, 3, 16]])
MESH = Mesh(CELL, (30, 32, 36))


def gaussian(centre, width):
    """The Fourier coefficients of one electron, at fractional coordinates."""
    phases = sum(map(np.multiply, np.ix_(*MESH.frequencies), centre))
    waves = np.exp(-MESH.g_squared * width**2 / 2 - 2j * np.pi * phases) / MESH.volume
    return waves.astype(np.complex64)


def unscreened(density, residual, dielectric, fermi_dos=0.0):
    result = residual.copy()
    LocalScreening(MESH, density[None], dielectric, fermi_dos).unscreen(MESH, result)
    return result


@pytest.mark.parametrize("wave", [(1, 0, 0), (-2, 1, 3), (0, 4, 1)])
def test_a_uniform_gas_divides_each_wave_by_its_dielectric_function(wave):
    density, residual = MESH.zeros(np.float32), MESH.zeros(np.float32)
    density[0, 0, 0], residual[wave] = 0.03, 1e-12
    residual = MESH.forward(MESH.backward(residual))
    g = np.linalg.norm(wave @ MESH.reciprocal)
    dielectric = 1 + 9 / (1 + (g / 0.45) ** 4) + 14 * 0.03 / (1 + (g / 1.55) ** 4)
    found = unscreened(density, residual, 10.0)
    assert found[wave] / residual[wave] == pytest.approx(1 / dielectric, rel=1e-4)


@pytest.mark.parametrize("wave", [1, 2, 9])
def test_a_long_cell_of_metal_screens_as_thomas_and_fermi_say(wave):
    mesh, density, dos = Mesh(np.diag([6.0, 6, 200]), (8, 8, 270)), 0.03, 0.02
    uniform, residual = mesh.zeros(np.float32), mesh.zeros(np.float32)
    uniform[0, 0, 0], residual[0, 0, wave] = density, 1e-6
    LocalScreening(mesh, uniform[None], 10.0, dos * mesh.volume).unscreen(mesh, residual)
    g = 2 * np.pi * wave / 200
    others = 1 + 9 / (1 + (g / 0.45) ** 4) + 14 * density / (1 + (g / 1.55) ** 4)
    metallic = 2 * 4 * np.pi * dos / g**2 / (1 + (g / 0.2) ** 4)
    assert residual[0, 0, wave] == pytest.approx(1e-6 / (others + metallic), rel=1e-4)


def test_the_entropy_of_evenly_spaced_levels_gives_their_density():
    occupations = expit(np.arange(-400, 400) * 1e-3 / 0.01)
    entropy = np.sum(entr(occupations) + entr(1 - occupations))
    assert sommerfeld_dos(entropy, 0.01) == pytest.approx(1e3)
    assert sommerfeld_dos(entropy, 0.0) == sommerfeld_dos(-1.0, 0.01) == 0


def test_a_metal_needs_no_more_scf_steps_for_being_longer():
    def steps(cells):
        atoms = bulk("Al", cubic=True).repeat((1, 1, cells))
        atoms.rattle(0.05, seed=1)
        keys = {"cutoff": 60, "xc": "LDA", "basis": "SZV-MOLOPT-SR-GTH", "scf": {"tolerance": 1e-6}}
        return len(ground_state(atoms, electronic_temperature=3000, **keys).steps)

    assert steps(12) <= steps(3) + 1


def test_a_dipole_is_screened_on_an_atom_and_not_in_the_vacuum():
    atom = 8 * gaussian([0.25] * 3, 1.0)

    def share_left(at):
        dipole = gaussian([at + 0.02, at, at], 0.9) - gaussian([at - 0.02, at, at], 0.9)
        return MESH.dot(unscreened(atom, dipole, 1.0), dipole) / MESH.dot(dipole, dipole)

    assert share_left(0.25) < 0.6
    assert share_left(0.75) == pytest.approx(1, abs=0.01)


@pytest.mark.parametrize("seed", range(3))
def test_the_model_follows_a_translation_and_keeps_the_charge(seed):
    random = np.random.default_rng(seed)
    places, shift = random.random((3, 3)), random.random(3)
    density = sum(6 * gaussian(place, 1.1) for place in places)
    residual = gaussian(places[0] + 0.03, 1.0) - 0.9 * gaussian(places[0], 1.2)
    moving = gaussian(shift, 0) * np.float32(MESH.volume)
    here, there = (unscreened(f * density, f * residual, 10.0, 90.0) for f in (1, moving))
    assert np.abs(there - moving * here).max() < 0.01 * np.abs(here).max()
    assert here[0, 0, 0] == residual[0, 0, 0]


def test_no_residual_gives_no_step():
    assert not unscreened(gaussian([0] * 3, 1.0), MESH.zeros(np.float32), 10.0).any()


def test_the_model_spares_a_long_metal_scf_steps_and_leaves_its_energy(monkeypatch):
    atoms = bulk("Al", cubic=True).repeat((1, 1, 4))
    atoms.rattle(0.05, seed=1)
    keys = {"cutoff": 80, "xc": "LDA", "electronic_temperature": 3000, "scf": {"tolerance": 1e-8}}
    screened = ground_state(atoms, **keys)
    monkeypatch.setattr(LocalScreening, "unscreen", lambda *_: None)
    plain = ground_state(atoms, **keys)
    assert len(screened.steps) < 0.8 * len(plain.steps)
    assert screened.free_energy == pytest.approx(plain.free_energy, abs=1e-8)


def test_an_earlier_releases_secants_are_taken_up():
    def density(waves):
        return Density(waves[None], np.zeros((1, 0), np.float32))

    mixer, atom = Mixer(None, 12, cautious=False, dielectric=10.0), gaussian([0] * 3, 1.0)
    mixer.start(MESH, np.zeros((1, 3)))
    first, second = (gaussian([x, 0, 0], 1.0) - atom for x in (0.05, 0.02))
    step = mixer.step(density(atom), density(first), 1.0)
    mixer.step(density(atom), density(second), 0.4)
    saved = mixer.save()
    saved["0.update"] = saved.pop("0.step") + 0.8 * kerker_factor(MESH, 10.0) * (second - first)
    mixer.load(saved)
    assert np.abs(mixer.save()["0.step"] - step.waves).max() < 1e-5 * np.abs(step.waves).max()
