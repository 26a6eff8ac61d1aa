"""Densities in Gaussian's cube format."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
from ase.data import atomic_numbers

from kspy.output.files import replacing
from kspy.parallel.spread import Spread
from kspy.scf.records import Electrons
from kspy.system.structure import Structure

VERSION = 1


def write_cubes(
    folder: Path, structure: Structure, charges: Sequence[int], electrons: Electrons
) -> list[Path]:
    """The valence density and, with two spins, up less down. `charges` are the ions'."""
    fields = {"density": (1, 1)}
    if len(electrons.density) == 2:
        fields["spin_density"] = 1, -1
    paths = [folder / f"{name}.cube" for name in fields]
    for path, (name, signs) in zip(paths, fields.items(), strict=True):
        with replacing(path) as draft, draft.open("w") as file:
            file.write(f"kspy valence {name} in electrons/bohr^3, format_version {VERSION}\n")
            file.write("OUTER LOOP: X, MIDDLE LOOP: Y, INNER LOOP: Z\n")
            file.writelines(_geometry(structure, charges, electrons))
            for spins in zip(*map(_planes, electrons.density), strict=True):
                file.writelines(_rows(sum(map(np.multiply, signs, spins))))
    return paths


def _planes(values: np.ndarray | Spread) -> Iterator[np.ndarray]:
    """A mesh's planes, a few at a time, so that rank 0 need not hold all of them."""
    if not isinstance(values, Spread):
        return iter([values])
    _, *plane = values.shape
    return (piece.reshape(-1, *plane) for _, piece in values.pieces(plane[0] * plane[1]))


def _geometry(structure: Structure, charges: Sequence[int], electrons: Electrons) -> Iterator[str]:
    """The header's lines of origin, axes and atoms. The axes are the cell's own, however skewed."""
    cell, positions = electrons.cell, structure.positions
    if structure.cell is not None:  # put each atom where the file has its electrons
        fractions = (positions - electrons.origin) @ np.linalg.inv(cell)
        positions = positions - np.floor(fractions + 1e-9) @ cell
    yield _line(len(structure), electrons.origin, 6)
    for count, vector in zip(electrons.density.shape[1:], cell, strict=True):
        yield _line(count, vector / count, 8)  # an error here adds up along the axis
    for symbol, charge, position in zip(structure.elements, charges, positions, strict=True):
        yield _line(atomic_numbers[symbol], np.append(charge, position), 6)


def _line(count: int, numbers: np.ndarray, decimals: int) -> str:
    return f"{count:5d}" + "".join(f" {number:11.{decimals}f}" for number in numbers) + "\n"


def _rows(values: np.ndarray) -> Iterator[str]:
    full, rest = divmod(values.shape[2], 6)
    layout = "".join(" %12.5E" * count + "\n" for count in [6] * full + [rest] if count)
    for plane in values:
        # Fortran readers take two digits of exponent.
        for row in np.where(np.abs(plane) < 1e-90, 0.0, plane).tolist():
            yield layout % tuple(row)
