"""Ground states of ASE's atoms from the real engine, and their derivatives by differences."""

from dataclasses import replace

import numpy as np
from ase.build import bulk

from kspy.input.job import job_from_keywords, to_structure
from kspy.input.species import GTH_BASIS
from kspy.scf.engine import Engine


def stated(keywords):
    """The keywords as CP2K would take them: at the Gamma point, with no correction, on a plain mesh
    if one is given, and with its basis unless they name a basis or a potential."""
    keywords = keywords if "pseudo" in keywords else {"basis": GTH_BASIS, **keywords}
    plain = {"atomic_grids": False} if keywords.get("cutoff") or keywords.get("mesh") else {}
    return {"kpoints": [1, 1, 1], "dipole_correction": False, **plain, **keywords}


def engine_for(atoms, **keywords):
    """An engine that has no spin, unless the keywords give it one."""
    keywords = stated(keywords if "moments" in keywords else {"multiplicity": 1, **keywords})
    return Engine(job_from_keywords(atoms, keywords).model, to_structure(atoms))


def ground_state(atoms, **keywords):
    state = engine_for(atoms, **keywords).compute(to_structure(atoms))
    assert state.converged
    return state


def skewed(formula="SiC", a=4.5):
    """A rattled and sheared primitive cell, with no symmetry left."""
    atoms = bulk(formula, "zincblende", a=a)
    shear = np.eye(3) + 0.05 * np.random.default_rng(0).standard_normal((3, 3))
    atoms.set_cell(atoms.cell @ shear, scale_atoms=True)
    atoms.rattle(0.08, seed=1)
    return atoms


def moved(structure, displacements):
    return replace(structure, positions=structure.positions + displacements)


def strained(structure, strain):
    matrix = np.eye(3) + strain
    return replace(structure, positions=structure.positions @ matrix, cell=structure.cell @ matrix)


def direction(shape, seed=0):
    vector = np.random.default_rng(seed).standard_normal(shape)
    return vector / np.linalg.norm(vector)


def slope(function, step):
    """At zero, by differences of fourth order."""
    near, far = (function(n * step) - function(-n * step) for n in (1, 2))
    return (8 * near - far) / (12 * step)
