"""The signs of a truncated file, in the formats whose readers in ASE overlook them."""

from __future__ import annotations

import re

from ase import Atoms

from kspy.input.structures.reading import Reading, check_last_number, filled_rows, truncated

#: By format, how a whole file ends.
_ENDINGS = {
    "gromos": r"\nEND\s*+(#.*+\s*+)*+\Z",
    "prismatic": r"\n *+-1\s*+\Z",
    "runnerdata": r"\n *+end\s*+([#!].*+\s*+)*+\Z",
    "castep-geom": r"\n *+\n\s*+\Z",
    "castep-md": r"\n *+\n\s*+\Z",
    "eon": r"\n *+([-+.0-9e]++ ++){3}[0-9]++ ++[0-9]++\s*+\Z",
    "vasp-xml": r"</modeling>\s*+\Z",
}
#: By format, the line that closes the atoms, which anything may follow.
_END_MARKS = {"dmol-incoor": "\n$end", "turbomole-gradient": "\n$end"}
#: By format, where the file states its number of atoms.
_COUNTS = {
    "gen": r"\A\s*([0-9]{1,18})\s",
    "dlp4": r"\A.*\n *[0-9]+ +[0-9]+ +([0-9]{1,18})(?!\S)",
    "rmc6f": r"^Number of atoms: *([0-9]{1,18})",
    "jsv": r"^\[natom\] *([0-9]{1,18})",
}
#: By the format of a program's output, what it prints when it ends in good order.
_NORMAL_TERMINATIONS = {
    "espresso-out": "JOB DONE",
    "gaussian-out": " termination ",
    "orca-output": "ORCA TERMINATED",
    "vasp-out": "General timing and accounting",
    "aims-output": "Have a nice day",
    "nwchem-out": "Total times  cpu",
    "castep-castep": "Total time",
    "gamess-us-out": "EXECUTION OF GAMESS TERMINATED",
    "abinit-out": "Calculation completed",
}
#: The formats that end in a table whose lines are all alike.
_TABLES = ("gen", "xsf", "sys", "v-sim", "vasp-xdatcar", "lammps-data", "lammps-dump-text")


def check_file_end(name: str, text: str, reading: Reading) -> None:
    """Refuse a file that stops early, unless `frame` counts from its start to a whole frame."""
    tail, from_start = text[-100_000:], (reading.frame or 0) > 0
    unfinished = name in _NORMAL_TERMINATIONS and _NORMAL_TERMINATIONS[name] not in tail
    if unfinished:
        reading.warnings.append("its run had not ended, so its last frame may not be final.")
    ended = _END_MARKS.get(name, "") in text and re.search(_ENDINGS.get(name, ""), tail[-5000:])
    if not ended or (unfinished and not text.endswith("\n")):
        if not (from_start and (unfinished or name in ("vasp-xml", "castep-geom", "castep-md"))):
            raise ValueError(
                f"the file is truncated, as it does not end as {name} does. Copy it again or, for "
                "the output of a run, count the `frame` from 1."
            )
        return
    if from_start and name in ("vasp-xdatcar", "lammps-dump-text"):
        return
    rows = filled_rows(tail, "#")[-3:]
    rows = [row._replace(line=row.line + text.count("\n") - tail.count("\n")) for row in rows]
    widths = [len(row.words) for row in rows]
    if name in (*_TABLES, "dlp4") and len(rows) > 1 and not text[-1].isspace():
        short = widths[-1] < widths[-2] and widths[-2] >= 3
        if short and name in _TABLES and not rows[-1].words[0].startswith("END"):
            raise rows[-1].error("the file is truncated within this line; copy it again.")
        check_last_number(text, [row for row in rows if len(row.words) == widths[-1]])
    if name == "vasp-xdatcar" and (len(text.rpartition("configuration=")[2].split()) - 1) % 3:
        raise truncated("its last frame is not whole")


def check_stated_count(name: str, text: str, atoms: Atoms) -> None:
    """Refuse fewer atoms than the file announces."""
    found = re.search(_COUNTS[name], text, re.MULTILINE) if name in _COUNTS else None
    if found and len(atoms) < int(found[1]):
        raise truncated(f"it has {len(atoms)} of its {int(found[1])} atoms")
