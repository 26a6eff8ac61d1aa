"""A generated pseudopotential as a UPF file of version 2, for plane-wave codes."""

from __future__ import annotations

from xml.etree.ElementTree import Element, SubElement, indent, tostring

import numpy as np

from kspy import __version__
from kspy.oncv.generator import on_table
from kspy.oncv.search import Generated
from kspy.system.radial import local_potential
from kspy.system.radial_function import STEP
from kspy.system.species import TabulatedChannel
from kspy.system.tabulated.upf import espresso_name

_RADII = STEP * np.arange(1600)
_RYDBERGS = 2.0  # in a hartree


def _tag(
    parent: Element, name: str, values: np.ndarray | None = None, **attributes: object
) -> Element:
    if values is not None:
        attributes = {"type": "real", "size": values.size, "columns": 4, **attributes}
    tag = SubElement(parent, name, {key: str(value) for key, value in attributes.items()})
    if values is not None:
        rows = np.split(values, range(4, values.size, 4))
        tag.text = "".join("\n" + " ".join(f"{x: .12e}" for x in row) for row in rows) + "\n"
    return tag


def upf_text(made: Generated) -> str:
    """The file's text. It holds the very numbers that kspy computes with."""
    (pseudo, atom, errors), root = made, Element("UPF", version="2.0.1")
    choices, source = atom.choices, f"kspy {__version__}"
    channels = [own for own in pseudo.channels if isinstance(own, TabulatedChannel)]
    projectors = [(own.l, projector) for own in channels for projector in own.projectors]
    _tag(root, "PP_INFO").text = (
        f"\n{pseudo.name} for {choices.symbol} and {pseudo.functional}, made by {source}.\n"
        "The method is D. R. Hamann's, Phys. Rev. B 88, 085117 (2013).\n"
        "Most core radii are PseudoDojo's: Comput. Phys. Commun. 226, 39 (2018).\n"
        f"Core radii in bohr: {', '.join(f'{own.radius:g}' for own in choices.channels)}.\n"
        f"{errors.described()}\n"
    )
    flags = "is_ultrasoft", "is_paw", "is_coulomb", "has_so", "has_wfc", "has_gipaw"
    header = {
        "generated": source,
        "element": choices.symbol,
        "pseudo_type": "NC",
        "relativistic": "scalar",
        **dict.fromkeys(flags, "F"),
        "core_correction": "T" if pseudo.core else "F",
        "functional": espresso_name(pseudo.functional),
        "z_valence": float(pseudo.charge),
        "l_max": channels[-1].l,
        "l_local": -1,
        "mesh_size": len(_RADII),
        "number_of_wfc": len(choices.valence),
        "number_of_proj": len(projectors),
    }
    _tag(root, "PP_HEADER", None, **header)
    _tag(mesh := _tag(root, "PP_MESH"), "PP_R", _RADII)
    _tag(mesh, "PP_RAB", np.full(len(_RADII), STEP))
    if pseudo.core:
        _tag(root, "PP_NLCC", pseudo.core(_RADII)[0])
    _tag(root, "PP_LOCAL", _RYDBERGS * local_potential(pseudo, np.maximum(_RADII, 1e-9)))
    nonlocal_part = _tag(root, "PP_NONLOCAL")
    for index, (l, own) in enumerate(projectors, 1):
        end = {"cutoff_radius_index": len(own.values), "cutoff_radius": round(own.reach, 2)}
        values = _RADII * own(_RADII)[0]
        _tag(nonlocal_part, f"PP_BETA.{index}", values, index=index, angular_momentum=l, **end)
    strengths = np.concatenate([np.diag(own.coupling) for own in channels])
    _tag(nonlocal_part, "PP_DIJ", _RYDBERGS * np.diag(strengths).ravel())
    orbitals, waves = _tag(root, "PP_PSWFC"), list(map(iter, atom.waves))
    for index, ((n, l), electrons) in enumerate(choices.valence, 1):
        wave = next(waves[l])
        labels = {
            "index": index,
            "label": f"{n}{'SPDF'[l]}",
            "l": l,
            "occupation": float(electrons),
        }
        values = _RADII * on_table(wave.values, _RADII)
        _tag(orbitals, f"PP_CHI.{index}", values, **labels, pseudo_energy=_RYDBERGS * wave.energy)
    _tag(root, "PP_RHOATOM", 4 * np.pi * _RADII**2 * on_table(atom.valence[0], _RADII))
    indent(root, "")
    # Quantum ESPRESSO reads lines of up to 1024 characters, and other programs fewer.
    return tostring(root, "unicode").replace('" ', '"\n') + "\n"
