"""From atoms' labels, such as O1, OW, CL or 8, to elements."""

from __future__ import annotations

import itertools
import re
from collections.abc import Iterable, Sequence

import numpy as np
from ase import Atoms
from ase.data import atomic_names, atomic_numbers, chemical_symbols, covalent_radii

from kspy.input import limits
from kspy.input.ghosts import add_ghosts, ghosts_of
from kspy.input.structures.reading import HEAVY_HYDROGENS
from kspy.input.words import ELEMENTS, listed, quoted

_LETTERS = re.compile(r"[0-9]?([A-Za-z]+)(?![^\W\d_])")
#: Ghosts in any format: O_ghost, O_empty, O-Bq, BqO, Gh(O), @O, O: and X-O; and dummy atoms.
_GHOST = re.compile(
    r"ghost|empty|dummy|phantom|virtual|vacan[ct]|floating|bsse|"
    r"(?<![a-z])bq|bq(?![a-z])|^gh\b|^@|:$|^x[-_:]",
    re.IGNORECASE,
)
#: Short marks of ghosts and dummies, as in SIESTA's O_g, O-gh and O_vac.
_SHORT_GHOST = re.compile(
    r"[-_:.(](gh?|gho|ghst|xx?|emp|dum?|vac|virt|void|float|fake|basis|none)[0-9]*(?![a-z0-9])",
    re.IGNORECASE,
)
#: The part of a ghost's label that is not its element.
_GHOST_MARK = re.compile(
    r"^((ghost|empty|bq)[-_:]?|x[-_:]|@|gh[(_.-])|"
    r"([-_:.]?(ghost|empty|bq)|[-_:.](gh?|gho)|:)(?=[0-9]*$)",
    re.IGNORECASE,
)
#: VASP's pseudo-hydrogens, such as H1.25 and H.75, whose number is their nuclear charge.
_PSEUDO_HYDROGEN = re.compile(r"H[-_.:]?([01]?\.|[01]p)[0-9]*[1-9]", re.IGNORECASE)
_NAMES = dict(zip(atomic_names[1:], chemical_symbols[1:], strict=True)) | {
    "Aluminum": "Al",
    "Sulphur": "S",
    "Cesium": "Cs",
}
#: Force fields name their atoms by these elements and a letter for the site: OW, HA, CB.
_ORGANIC = "HCNOPS"
_CHARMM_IONS = {"SOD": "Na", "POT": "K", "CES": "CS"}
#: Helium, neon and the heaviest elements have no covalent radius of use; they get this one.
_UNBONDED, _LEAST_RADIUS = (2, 10, *range(97, 119)), 1.7


def labelled_atoms(
    labels: Sequence[str],
    positions: np.ndarray,
    cell: np.ndarray | None,
    notes: list[str],
    site_names: bool = False,
) -> Atoms:
    """Atoms of the elements that the labels name, periodic if there is a cell.

    D and T are hydrogen, with their masses. `site_names` says that labels like CA for a carbon are
    usual in this format.
    """
    stems = {label: _stem(label) for label in dict.fromkeys(labels)}
    check_real(stems)
    symbols = {stem: _symbol(stem, label) for label, stem in stems.items()}
    force_field_types = [stem for stem, symbol in symbols.items() if symbol != stem.capitalize()]
    force_field_types = [stem for stem in force_field_types if len(stem) == 2]
    atoms = Atoms(
        [symbols[stems[label]] for label in labels], positions, cell=cell, pbc=cell is not None
    )
    own = np.array([stems[label] for label in labels])
    ambiguous = [
        stem
        for stem in symbols
        if len(stem) == 2 and stem[0].upper() in _ORGANIC and stem not in force_field_types
        if force_field_types or not stem.istitle()
    ]
    for index in _bonded_as_first_letter(atoms, own, ambiguous):
        stem, letter = own[index], own[index][0].upper()
        if not (force_field_types or site_names):
            raise ValueError(
                f"the label {stem} spells {_name(symbols[stem])}, but atom {index + 1} is bonded "
                f"like {_name(letter)}; write {letter} or {symbols[stem]} for it."
            )
        atoms.numbers[index] = atomic_numbers[letter]
    meanings = [
        f"{stem} as {' or '.join(map(_name, sorted(set(atoms.symbols[own == stem]))))}"
        for stem in force_field_types + ambiguous
    ]
    if meanings:
        notes.append(f"reading {listed(meanings, 'and', most=20)}.")
    if any(stem.upper() in HEAVY_HYDROGENS for stem in symbols):
        usual = zip(own, atoms.get_masses(), strict=True)
        atoms.set_masses([HEAVY_HYDROGENS.get(stem.upper(), mass) for stem, mass in usual])
    return atoms


def without_ghost_mark(label: str) -> str:
    """The label without the mark of a ghost: O for O_ghost. Any other label is unchanged."""
    bare = _GHOST_MARK.sub("", label, count=1).rstrip(")")
    return bare if bare.rstrip("0123456789").capitalize() in ELEMENTS else label


def atoms_with_ghosts(
    labels: Sequence[str], positions: np.ndarray, cell: np.ndarray | None, notes: list[str]
) -> Atoms:
    """`labelled_atoms`, for a format in which a label such as O_ghost makes a ghost."""
    bare = {label: without_ghost_mark(label) for label in dict.fromkeys(labels)}
    atoms = labelled_atoms([bare[label] for label in labels], positions, cell, notes)
    add_ghosts(atoms, np.array([bare[label] != label for label in labels]))
    if count := ghosts_of(atoms).sum():
        notes.append(f"its labels make ghosts of {count} of the atoms.")
    return atoms


def ghost_error(what: str) -> ValueError:
    return ValueError(
        f"{what} marks a ghost or dummy atom, which is not read in this form. Remove it; or give "
        "it only its element's symbol and, for a ghost, list it under `ghosts`."
    )


def fractional_nucleus_error(what: str) -> ValueError:
    return ValueError(
        f"{what} marks a pseudo-hydrogen or another nucleus of fractional charge, which kspy "
        "cannot treat. Use whole atoms."
    )


def check_real(labels: Iterable[str], free_names: bool = False) -> None:
    """Refuse the labels of ghosts, dummies and pseudo-hydrogens, which begin like an element.

    `free_names` says that the labels are names given beside the elements. A suffix such as _g or
    .75 then means nothing, and only a plain mark such as `ghost` counts.
    """
    for label in labels:
        if _GHOST.search(label) or (not free_names and _SHORT_GHOST.search(label)):
            raise ghost_error(f"the label {quoted(label)}")
        if not free_names and _PSEUDO_HYDROGEN.match(label):
            raise fractional_nucleus_error(f"the label {quoted(label)}")


def force_field_label(name: str) -> str:
    """A label for `labelled_atoms` from a force field's name of an atom, such as OXT or CAA.

    Two letters are kept, so that the bonds decide between carbon and calcium, as they do for CA.
    """
    check_real([name], free_names=True)
    letters = re.sub("[^A-Z]", "", name.upper())
    if len(letters) <= 2 or letters.capitalize() in _NAMES:
        return name
    if letters[0] in _ORGANIC or letters[:2] in ("BR", "FE", "LI", "MG", "ZN"):
        return _CHARMM_IONS.get(letters, letters[:2])
    return name


def _name(symbol: str) -> str:
    return atomic_names[atomic_numbers[symbol]].lower()


def _stem(label: str) -> str:
    """The letters of a label that name its element: O for O1, and for the atomic number 8."""
    if (z := re.fullmatch(r"([0-9]{1,3})(\.0*)?", label)) and 0 < int(z[1]) <= len(ELEMENTS):
        return chemical_symbols[int(z[1])]
    if re.match("[A-Z][a-z][A-Z]", label):  # mineralogists' SiT and MgM1
        return label[:2]
    letters = _LETTERS.match(label)
    return letters[1] if letters else ""


def _symbol(stem: str, label: str) -> str:
    """The element that a label's stem names."""
    word = stem.capitalize()
    if word in ELEMENTS:
        return word
    if word in HEAVY_HYDROGENS:
        return "H"
    if word in _NAMES:
        return _NAMES[word]
    if len(word) == 2 and word[0] in _ORGANIC:
        return word[0]
    raise ValueError(
        f"the label {quoted(label)} names no element. Begin it with the element's symbol, as in "
        "O, O1 or O_w, and remove dummy atoms."
    )


def _bonded_as_first_letter(atoms: Atoms, stems: np.ndarray, ambiguous: list[str]) -> list[int]:
    """The atoms with a bond that suits their first letter, and is too short for their element.

    CA at 1.5 Angstrom from a carbon is an alpha carbon; no calcium comes that close.
    """
    if not ambiguous or np.abs(atoms.positions).max() > limits.LENGTH:
        return []
    from scipy.spatial import KDTree

    members = np.flatnonzero(np.isin(stems, ambiguous))
    radii = covalent_radii[atoms.numbers]
    spelt = np.maximum(radii[members], _LEAST_RADIUS * np.isin(atoms.numbers[members], _UNBONDED))
    radii[members] = covalent_radii[[atomic_numbers[stem[0].upper()] for stem in stems[members]]]
    points, owners = _with_images(atoms)
    distinct, first = np.unique(points, axis=0, return_index=True)
    if len(distinct) < 2:
        return []
    distances, others = (x[:, 0] for x in KDTree(distinct).query(points[members], k=[2]))
    other = radii[owners[first[others]]]
    longest = np.minimum(1.15 * (radii[members] + other), 0.8 * (spelt + other))
    return members[(distances > 0.5) & (distances < longest)].tolist()


def _with_images(atoms: Atoms) -> tuple[np.ndarray, np.ndarray]:
    """The atoms, then their images within a bond of the cell; and which atom each point is."""
    if not 8 < atoms.cell.volume < limits.LENGTH**3:  # none, or one that will be refused
        return atoms.positions, np.arange(len(atoms))
    scaled = atoms.get_scaled_positions()
    margin = 2.5 * atoms.cell.reciprocal().lengths()
    points, owners = [], []
    for shift in itertools.product((0, -1, 1), repeat=3):
        near = np.flatnonzero(np.all(np.abs(scaled + shift - 0.5) <= 0.5 + margin, axis=1))
        points.append((scaled[near] + shift) @ atoms.cell.array)
        owners.append(near)
    return np.concatenate(points), np.concatenate(owners)
