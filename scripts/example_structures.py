"""Build the model structures of the examples: python scripts/example_structures.py"""

from __future__ import annotations

import itertools
from pathlib import Path

import ase.io
import numpy as np
from ase import Atoms
from ase.build import bulk, molecule, mx2
from ase.data import covalent_radii
from ase.data.s22 import create_s22_system
from ase.neighborlist import neighbor_list
from scipy.spatial.transform import Rotation

FOLDER = Path(__file__).parents[1] / "inputs" / "structures"


def packed(molecules: list[Atoms], sites: np.ndarray, side: float) -> Atoms:
    """Each molecule on its fractional site in a cube, turned to keep clear of the others."""
    random = np.random.default_rng(1)
    shapes = [each.positions - each.positions.mean(axis=0) for each in molecules]
    radii = [covalent_radii[each.numbers] + 0.8 for each in molecules]
    placed = [shape + side * site for shape, site in zip(shapes, sites, strict=True)]
    for _, k in itertools.product(range(6), range(len(molecules))):
        others = np.concatenate(placed[:k] + placed[k + 1 :])
        contact = radii[k][:, None] + np.concatenate(radii[:k] + radii[k + 1 :])
        turns = Rotation.random(200, random).as_matrix()
        trials = np.concatenate([[placed[k]], shapes[k] @ turns + side * sites[k]])
        offsets = (trials[:, :, None] - others + side / 2) % side - side / 2
        crowding = ((contact / np.linalg.norm(offsets, axis=-1)) ** 12).sum(axis=(1, 2))
        placed[k] = trials[crowding.argmin()]
    numbers = np.concatenate([each.numbers for each in molecules])
    return Atoms(numbers, np.concatenate(placed), cell=[side] * 3, pbc=True)


def liquid_water() -> Atoms:
    sites = bulk("Ar", "fcc", 1.0, cubic=True).repeat(2).get_scaled_positions()
    return packed([molecule("H2O")] * 32, sites, 9.86)


def gold_complex() -> Atoms:
    """The ion AuCl4- in water."""
    arms = 2.28 * np.eye(3)[:2]
    ion = Atoms("AuCl4", np.concatenate([np.zeros((1, 3)), arms, -arms]))
    sites = bulk("Ar", "fcc", 1.0, cubic=True).repeat(2).get_scaled_positions()
    far = sites[np.linalg.norm(sites - np.rint(sites), axis=1) > 0.4]
    return packed([ion] + [molecule("H2O")] * len(far), np.vstack([sites[0], far]), 9.6)


def electrolyte() -> Atoms:
    """One LiPF6 in seven molecules of ethylene carbonate."""
    half = [(1.11, 0.03, 0), (0.77, -1.35, 0), (1.2, -1.82, 0.89), (1.2, -1.82, -0.89)]
    mirrored = [(-x, y, z) for x, y, z in half]
    solvent = Atoms("CO" + "OCHH" * 2, [(0, 0.81, 0), (0, 2.01, 0), *half, *mirrored])
    anion = Atoms("PF6", np.concatenate([np.zeros((1, 3)), 1.62 * np.eye(3), -1.62 * np.eye(3)]))
    sites = np.array([*itertools.product((0, 0.5), repeat=3), (0.25, 0.25, 0.25)])
    return packed([anion, *[solvent] * 7, Atoms("Li")], sites, 9.9)


def capped(atoms: Atoms, keep: np.ndarray, bond: float, caps: dict[str, float]) -> Atoms:
    """The kept atoms, with a hydrogen on each bond that was cut."""
    result = atoms[keep]
    for first, second, vector in zip(*neighbor_list("ijD", atoms, 1.15 * bond), strict=True):
        if keep[first] and not keep[second]:
            length = caps[atoms.symbols[first]] / np.linalg.norm(vector)
            result += Atoms("H", [atoms.positions[first] + length * vector])
    return result


def capped_tube(periods: int = 2) -> Atoms:
    """A piece of the (8,0) boron nitride tube, cut across the bonds along its axis."""
    tube = Atoms(ase.io.read(FOLDER / "bnnt-8-0.xyz")).repeat((1, 1, 2 + periods))
    period, heights = tube.cell[2, 2] / (2 + periods), tube.positions[:, 2]
    rings = np.unique(heights.round(2))[:4]
    cut = period + rings[np.diff(rings).argmax()] + 0.5
    piece = capped(
        tube, (heights > cut) & (heights < cut + periods * period), 1.45, {"B": 1.19, "N": 1.01}
    )
    return Atoms(piece.numbers, piece.positions)


def silicon_wire() -> Atoms:
    """Along [110], where the cut leaves no two hydrogens close together."""
    crystal = bulk("Si", a=5.43, orthorhombic=True).repeat((2, 8, 6))
    axis = crystal.cell.lengths()[1:] * [9 / 16, 25 / 48]  # along an open channel
    inside = np.linalg.norm(crystal.positions[:, 1:] - axis, axis=1) < 4.0
    wire = capped(crystal, inside, 2.35, {"Si": 1.49})
    wire.center(vacuum=4.0, axis=(1, 2))
    return wire


def silicon_divacancy() -> Atoms:
    crystal = bulk("Si", a=5.43, cubic=True).repeat(2)
    del crystal[[0, 1]]
    crystal.rattle(0.02, seed=1)  # so that a relaxation can leave the symmetric saddle point
    return crystal


def bilayer() -> Atoms:
    """MoS2 under WSe2, both strained to their mean lattice constant."""
    lower, upper = mx2("MoS2", a=3.22, thickness=3.1), mx2("WSe2", a=3.22, thickness=3.4)
    upper.positions = upper.positions * [-1, -1, 1] + lower.positions[1] * [1, 1, 0] + [0, 0, 6.5]
    both = lower + upper
    both.center(vacuum=4.5, axis=2)
    both.pbc = True
    return both


def pentacene() -> Atoms:
    """Two molecules of regular hexagons in a herringbone: an idealised crystal."""
    ring = 1.4 * np.sqrt(3)
    half = [("C", 0.7, ring * (k - 2.5)) for k in range(6)]
    half += [(s, x, ring * (k - 2)) for k in range(5) for s, x in (("C", 1.4), ("H", 2.49))]
    half += [("H", 1.245, end * (2.5 * ring + 0.944)) for end in (-1, 1)]
    crystal = Atoms(cell=[6.06, 7.9, 16.2], pbc=True)
    for angle, centre in ((63, (0, 0, 0)), (-63, (3.03, 3.95, ring / 4))):
        one = Atoms(
            [s for s, _, _ in half] * 2, [(m * x, 0, z) for m in (1, -1) for _, x, z in half]
        )
        one.rotate(angle, "z")
        one.translate(centre)
        crystal += one
    return crystal


def base_pair() -> Atoms:
    """From the S22 set: Jurecka, Sponer, Cerny and Hobza, PCCP 8, 1985 (2006), as ASE has it."""
    pair = create_s22_system("Adenine-thymine_Watson-Crick_complex")
    return Atoms(pair.numbers, pair.positions)


BUILDERS = (
    liquid_water,
    gold_complex,
    electrolyte,
    capped_tube,
    silicon_wire,
    silicon_divacancy,
    bilayer,
    pentacene,
    base_pair,
)

if __name__ == "__main__":
    for build in BUILDERS:
        path = FOLDER / f"{build.__name__.replace('_', '-')}.xyz"
        ase.io.write(path, build(), columns=["symbols", "positions"], write_info=False)
