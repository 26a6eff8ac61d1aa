"""The names and signatures that users rely on.

`python tests/public_surface.py > tests/public_surface.json`, with the kspy of commit ddc00f1
installed, made the record that test_public_surface.py holds every later release to.
"""

import argparse
import contextlib
import dataclasses
import inspect
import io
import json
import sys
import tempfile
from pathlib import Path

import kspy
import kspy.errors
import kspy.solvers
from kspy.cli import _parser, main
from kspy.input.settings import SECTIONS, Settings
from kspy.solvers.registry import create_solver

JOB = """
atoms: H 0 0 0; H 0 0 0.8
cell: [4, 4, 4]
basis: SZV-GTH
xc: LDA
cutoff: 30 Ry
properties: [mulliken, gap, dos, cube, matrices]
md: {steps: 1}
relax: {fmax: 100}
"""


def parameters(function):
    """Each as its name, its kind, and its default or None."""
    return [
        [each.name, each.kind.name, None if each.default is each.empty else repr(each.default)]
        for each in inspect.signature(function).parameters.values()
    ]


def signatures():
    """Functions, constructors and methods have parameters; other attributes have None."""
    public = {name: getattr(kspy.solvers, name) for name in kspy.solvers.__all__}
    public |= {n: getattr(kspy.errors, n) for n in ("InputError", "ConvergenceError")}
    found = {}
    for name, thing in {"KSPy": kspy.KSPy, **public}.items():
        if not inspect.isclass(thing):
            found[name] = parameters(thing)
            continue
        found[name] = None if issubclass(thing, Exception) else parameters(thing)
        own = [vars(base) for base in thing.__mro__ if base.__module__.startswith("kspy")]
        members = [member for namespace in own for member in namespace if member[0] != "_"]
        for member in members:
            value = getattr(thing, member)
            found[f"{name}.{member}"] = parameters(value) if inspect.isroutine(value) else None
        if dataclasses.is_dataclass(thing):
            found |= {f"{name}.{field.name}": None for field in dataclasses.fields(thing)}
    for name in "diag", "cs2cf", "omm", "ucg", "pexsi", "foe":
        options = inspect.signature(type(create_solver(name))).parameters
        found |= {f"solver {name}, option {option}": None for option in options}
    return found


def flags():
    actions = _parser()._actions
    (commands,) = (a.choices for a in actions if isinstance(a, argparse._SubParsersAction))
    found = [flag for action in actions for flag in action.option_strings]
    for name, command in commands.items():
        found += [f"{name} {flag}" for action in command._actions for flag in action.option_strings]
    return found


def input_keys():
    inner = (f"{name}.{key}" for name, section in SECTIONS.items() for key in section.model_fields)
    return [*Settings.model_fields, *inner]


def outputs():
    """The files that runs write, and the dotted keys of results.json."""
    found = set()
    with tempfile.TemporaryDirectory() as name, contextlib.redirect_stdout(io.StringIO()):
        job, folder = Path(name, "job.yaml"), Path(name, "job.out")
        job.write_text(JOB)
        for task in "md", "relax":
            assert main(["run", str(job), "--force", "--set", f"task={task}"]) == 0
            found |= {f"file {path.name}" for path in folder.iterdir()}
            for key, value in json.loads((folder / "results.json").read_text()).items():
                found |= {key, *(f"{key}.{k}" for k in (value if isinstance(value, dict) else ()))}
    return sorted(found)


NAMES = {
    "flags": flags,
    "input keys": input_keys,
    "outputs": outputs,
    "calculator properties": lambda: kspy.KSPy.implemented_properties,
}

if __name__ == "__main__":
    record = {kind: find() for kind, find in NAMES.items()} | signatures()
    lines = (f"  {json.dumps(key)}: {json.dumps(value)}" for key, value in record.items())
    sys.stdout.write("{\n" + ",\n".join(lines) + "\n}\n")
