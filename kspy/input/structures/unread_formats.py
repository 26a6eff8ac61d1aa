"""Formats that kspy knows and does not read, so that a refusal can say what to export."""

from __future__ import annotations

import re
from pathlib import Path
from typing import NamedTuple

_CRYSTAL = "Export it as CIF or POSCAR."
_MOLECULE = "Convert it to XYZ or SDF, as Open Babel does."
_FRAME = "Export the frame that you want as PDB or extended XYZ."
_NO_GEOMETRY = "It holds no 3D geometry; make one, as `obabel -h --gen3d` does."
_NO_ATOMS = "Name the file with the atoms' positions."


class _Format(NamedTuple):
    name: str
    advice: str
    suffixes: str
    #: What its first lines hold, and those of no format that is read.
    signature: str = ""


_FORMATS = (
    _Format(
        "a VESTA file",
        "In VESTA, use File > Export Data for CIF or POSCAR.",
        ".vesta",
        "^#VESTA_FORMAT",
    ),
    _Format(
        "pymatgen's JSON or YAML",
        "Export it as CIF, POSCAR or XYZ, with its method `to`.",
        ".mson",
        r"""@module["']?: ["']?pymatgen|"sites": ?\[\s*\{|"lattice": ?\{""",
    ),
    _Format("OPTIMADE's JSON", _CRYSTAL, "", '"cartesian_site_positions"'),
    _Format("QCSchema's JSON", "Export it as XYZ.", "", r'"schema_name": ?"qc_?schema'),
    _Format("PubChem's JSON", "Download its 3D conformer as SDF.", "", '"PC_Compounds"'),
    _Format("phonopy's YAML", _CRYSTAL, "", "^phonopy:"),
    _Format(
        "a web page",
        "Download the file that it shows.",
        ".html .htm",
        r"\A\s*<(?i:!doctype html|html)",
    ),
    _Format("an archive", "Unpack it, and name the structure in it.", ".zip .tar .tgz .7z .rar"),
    _Format(
        "an office document", "Save the atoms as plain XYZ.", ".pdf .doc .docx .xls .xlsx .rtf .odt"
    ),
    _Format("a table", "Write it as XYZ: the count, a comment, and then the atoms.", ".csv .tsv"),
    _Format("SIESTA's output", "Name its fdf, XV or STRUCT_OUT file.", "", "WELCOME TO SIESTA"),
    _Format("CP2K's output", "Name its input, restart or XYZ file.", "", r"^ CP2K\| version"),
    _Format("Quantum ESPRESSO's XML", "Name pw.x's input or output.", "", "<qes:espresso"),
    _Format("VASP's INCAR", "Name the POSCAR.", "", r"^ *(ENCUT|ISMEAR|IBRION) *="),
    _Format("a pseudopotential", "It belongs under `pseudo`.", ".upf .psp8 .psml"),
    _Format("a CRYSTAL input", _CRYSTAL, ".d12"),
    _Format("a CPMD input", _CRYSTAL, "", r"^ *&CPMD\b"),
    _Format("an XTL file of Insight's", _CRYSTAL, "", "^SYMMETRY +(NUMBER|LABEL)"),
    _Format("a CSSR file", _CRYSTAL, ".cssr"),
    _Format("a GULP file", _CRYSTAL, ".gin .gout .got"),
    _Format("an ABACUS structure", _CRYSTAL, ".stru", "^LATTICE_CONSTANT *$"),
    _Format("an OpenMX input", _CRYSTAL, "", "^ *<Atoms.SpeciesAndCoordinates"),
    _Format("a CrystalMaker file", _CRYSTAL, ".cmdf .cmdx .cmtx .crystal"),
    _Format("a Cerius2 model", "Export it as CIF, .car or .xsd.", ".msi"),
    _Format("a Q-Chem input", _MOLECULE, ".qcin", r"^\$(?i:molecule)\b"),
    _Format("a GAMESS input", _MOLECULE, ".gamin", r"\A(?:!.*\n)*+ \$(?i:contrl|system|basis)\b"),
    _Format("a Dalton molecule", _MOLECULE, "", "^(?i:atomtypes) *="),
    _Format("ORCA's block %coords", "List the atoms under `* xyz`.", "", r"^ *%(?i:coords)\b"),
    _Format("a MOPAC input", _MOLECULE, ".mop"),
    _Format("a Gaussian checkpoint", "Name the input or the log.", ".fchk .fch .chk"),
    _Format("a Molden file", _MOLECULE, ".molden", r"^\[Molden Format\]"),
    _Format("Chemical Markup Language", _MOLECULE, ".cml"),
    _Format("a Maestro file", _MOLECULE, ".mae .maegz"),
    _Format("a Tinker file", _MOLECULE, ".txyz"),
    _Format("a variant of PDB", "Convert it to PDB, as Open Babel does.", ".pqr .pdbqt"),
    _Format("a GROMACS run or trajectory", _FRAME, ".xtc .trr .tpr .tng"),
    _Format("an Amber or CHARMM file", _FRAME, ".inpcrd .rst7 .crd .mdcrd"),
    _Format("a topology", _NO_ATOMS, ".psf .prmtop .parm7 .top .itp .mdf"),
    _Format("a drawing", _NO_GEOMETRY, ".cdx .cdxml .mrv"),
    _Format("SMILES or InChI", _NO_GEOMETRY, ".smi .smiles .inchi"),
)


def refuse_by_content(head: str) -> None:
    """Raise ValueError if a file's first lines show one of these formats."""
    for each in _FORMATS:
        if each.signature and re.search(each.signature, head, re.MULTILINE):
            raise _error(each)


def refuse_by_name(path: Path) -> None:
    """Raise ValueError if a file's ending is that of one of these formats."""
    for each in _FORMATS:
        if path.suffix.lower() in each.suffixes.split():
            raise _error(each)


def _error(unread: _Format) -> ValueError:
    return ValueError(f"it is {unread.name}, which kspy does not read. {unread.advice}")
