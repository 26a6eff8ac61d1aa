"""Materials Studio's .xsd documents.

ASE's reader passes over the space group, fixed atoms, and all molecules but the first.
"""

from __future__ import annotations

import re
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np
from ase import Atoms

from kspy.input import units
from kspy.input.structures import symmetry, whole_cell
from kspy.input.structures.checks import check_cell
from kspy.input.structures.constraints import constraints
from kspy.input.structures.labels import check_real, labelled_atoms
from kspy.input.structures.reading import Reading, check_count, check_occupancies, truncated
from kspy.input.words import quoted


def read_xsd(text: str, reading: Reading) -> Atoms:
    reading.select_frame(1)
    root = _document(text)
    if root.find(".//PlaneGroup") is not None:
        raise ValueError("a surface with two cell vectors is not read; build a vacuum slab of it.")
    sites = [each for each in root.iter("Atom3d") if "ImageOf" not in each.attrib]
    check_count(len(sites))
    reading.select_frame(min(len(sites), 1))
    labels = [each.get("Components", "") for each in sites]
    if mixed := next((label for label in labels if "," in label), None):
        raise ValueError(f"the mixture {quoted(mixed)} is a partial occupancy; choose one element.")
    check_real((each.get("Name", "") for each in sites), free_names=True)
    check_occupancies([_numbers(each, "Occupancy", 1, "1")[0] for each in sites], labels)
    positions = np.array([_numbers(each, "XYZ", 3, "0,0,0") for each in sites])
    group, cell = root.find(".//SpaceGroup"), None
    if group is not None:
        cell = np.array([_numbers(group, f"{axis}Vector", 3) for axis in "ABC"])
        check_cell(cell)
        positions = positions @ cell
    atoms = labelled_atoms(labels, positions, cell, reading.notes)
    atoms.new_array("site", np.arange(len(atoms)))
    if group is not None:
        atoms = _whole_cell(atoms, group, reading)
    sites = [sites[index] for index in atoms.arrays.pop("site")]
    atoms.set_constraint(constraints(np.array([_fixed_axes(each) for each in sites]), np.eye(3)))
    _state_charge_and_spin(atoms, sites, reading)
    return atoms


def _document(text: str) -> Element:
    if "<!ENTITY" in text:
        raise ValueError("it declares XML entities, which Materials Studio does not; remove them.")
    try:
        return ElementTree.fromstring(text.lstrip())
    except ElementTree.ParseError as error:
        if "</XSD>" not in text:
            raise truncated("it does not end in </XSD>") from None
        raise ValueError(f"it is not valid XML ({error}); export it again.") from None


def _numbers(element: Element, name: str, count: int, default: str = "") -> list[float]:
    """The numbers or fractions of an attribute, which commas separate."""
    if len(words := element.get(name, default).split(",")) != count:
        raise ValueError(
            f"{name} of {element.tag} {quoted(element.get('ID'))} needs {count} numbers."
        )
    return [units.fraction(word) for word in words]


def _whole_cell(unit: Atoms, group: Element, reading: Reading) -> Atoms:
    """By the listed operators, each of which is three rows of R and t; or else by the name."""
    operators = group.get("Operators", "").split(":")
    if len(operators) == 1:
        names = (group.get(key, "") for key in ("LongName", "GroupName", "ITNumber"))
        return whole_cell.by_name(unit, next(filter(None, names), ""), reading)
    numbers = [units.fraction(word) for operator in operators for word in operator.split(",")]
    if len(numbers) != 12 * len(operators):
        raise ValueError("each of its Operators needs twelve numbers; export it again.")
    rows = np.reshape(numbers, (-1, 3, 4))
    listed = symmetry.checked(rows[:, :, :3], rows[:, :, 3], unit.cell.array)
    return whole_cell.by_operations(unit, listed, reading)


def _fixed_axes(site: Element) -> list[bool]:
    names = set(re.findall(r"\w+", site.get("RestrictedProperties", "")))
    return [bool(names & {axis, "XYZ", "FractionalXYZ"}) for axis in "XYZ"]


def _state_charge_and_spin(atoms: Atoms, sites: list[Element], reading: Reading) -> None:
    charge = sum(_numbers(each, "FormalCharge", 1, "0")[0] for each in sites)
    if abs(charge) > 0.5 and atoms.pbc.any():  # a crystal's are oxidation states
        reading.warnings.append(
            f"its formal charges add up to {charge:g}, which is not used. If the cell is charged, "
            "give `charge`."
        )
    elif abs(charge) > 0.5:
        atoms.info["charge"] = charge
    spins = [_numbers(each, "FormalSpin", 1, "0")[0] for each in sites]
    down = [each.get("FormalSpinDirection", "").lower() == "down" for each in sites]
    if any(spins):
        atoms.set_initial_magnetic_moments(np.where(down, -1, 1) * spins)
