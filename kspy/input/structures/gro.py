"""GROMACS's .gro files: fixed columns, in nm and nm/ps."""

from __future__ import annotations

import numpy as np
from ase import Atoms

from kspy.input import units
from kspy.input.structures.labels import force_field_label, labelled_atoms
from kspy.input.structures.reading import Reading, Row, check_count, check_last_number, truncated
from kspy.input.words import quoted

_FIRST_NUMBER = 20


def _frames(lines: list[str], wanted: int | None) -> list[range]:
    """The indices of each frame's atoms. A title and a count precede them, and the box follows."""
    frames: list[range] = []
    at = 0
    while at < len(lines):
        count = Row(at + 2, " ".join(lines[at + 1 : at + 2]).split(maxsplit=1))
        if count.words and not count.words[0].isdecimal():
            raise count.error(f"found {quoted(count.words[0])} in place of the number of atoms.")
        check_count(size := count.integer(0) if count.words else 0)
        stop = at + 2 + size
        if stop >= len(lines):
            if wanted and 0 < wanted <= len(frames):
                break
            if stop == len(lines) and size and not frames:
                return [range(at + 2, stop)]  # a molecule, as ASE writes one
            found = max(len(lines) - at - 2, 0)
            raise truncated(f"it ends after {found} of {size} atoms, and before the box")
        frames.append(range(at + 2, stop))
        at = stop + 1
    return frames


def _numbers(at: int, line: str, width: int, count: int) -> list[float]:
    if len(line) < _FIRST_NUMBER + count * width:
        raise Row(at + 1, []).error("it is truncated, or its numbers are not in their columns.")
    starts = range(_FIRST_NUMBER, _FIRST_NUMBER + count * width, width)
    return Row(at + 1, [line[start : start + width] for start in starts]).numbers(0, count)


def _cell(box: Row, text: str) -> np.ndarray | None:
    """The cell of a box line: three diagonal elements, then the other six if it is skewed."""
    numbers = box.numbers(0, 9 if len(box.words) > 3 else 3)
    check_last_number(text, [Row(box.line, [word]) for word in box.words])
    cell = np.diag(numbers[:3])
    cell[~np.eye(3, dtype=bool)] = numbers[3:] or 0
    return 10 * cell if cell.any() else None


def read_gro(text: str, reading: Reading) -> Atoms:
    lines = text.rstrip().split("\n")
    frames = _frames(lines, reading.frame)
    frame = frames[reading.select_frame(len(frames))]
    if not frame:
        raise ValueError("there are no atoms in it; check the count on its second line.")
    if frame.stop == len(lines) and text[len(text.rstrip()) :].count("\n") < 2:
        raise truncated("its last line, the box, is missing (zeros there make a molecule)")
    # The distance between two decimal points gives the width of all fields.
    first = lines[frame.start][_FIRST_NUMBER:]
    points = [at for at, character in enumerate(first[:60]) if character == "."]
    width = points[1] - points[0] if len(points) > 1 else 8
    count = 6 if len(first.rstrip()) > 3 * width else 3
    numbers = np.array([_numbers(at, lines[at], width, count) for at in frame])
    labels = [force_field_label(lines[at][10:15].strip()) for at in frame]
    box = Row(frame.stop + 1, " ".join(lines[frame.stop : frame.stop + 1]).split(maxsplit=9))
    cell = _cell(box, text) if box.words else None
    atoms = labelled_atoms(labels, 10 * numbers[:, :3], cell, reading.notes, site_names=True)
    if count == 6:
        atoms.set_velocities(numbers[:, 3:] * units.SPEED.sizes["nm/ps"])
    return atoms
