"""The errors in the volumes of crystals against all-electron PBE, in per cent.

    python scripts/measure_crystals.py crystals.json [ELEMENT ...] [--set KEY=VALUE ...]

The file has the `prototypes` and `crystals` of Bosoni et al., Nat. Rev. Phys. 6, 45 (2024). The
pressure P at the all-electron volume gives the error, by Murnaghan's equation with the all-electron
bulk modulus B and B' = 4.5. There is no spin, and the smearing is that of the reference.
"""

from __future__ import annotations

import argparse
import json
import logging
import math
import time
from functools import partial
from multiprocessing import get_context
from pathlib import Path
from typing import Any

from measuring import Results, add_arguments, save

import numpy as np
import yaml
from ase import Atoms, units
from ase.data import atomic_numbers

from kspy import KSPy
from kspy.errors import ConvergenceError

_TEMPERATURE, _STIFFENING = 0.0045 * units.Ry / units.kB, 4.5


def is_lanthanide(name: str) -> bool:
    return 58 <= atomic_numbers[name.split()[0]] <= 71


def atoms_of(crystal: Results, prototypes: Results) -> Atoms:
    shape = prototypes[crystal["prototype"]]
    scale = np.cbrt(crystal["volume_per_atom"] * shape["atoms_per_cell"])
    symbols = [crystal["element"] if own == "X" else own for own in shape["species"]]
    cell = scale * np.array(shape["cell_of_unit_volume"])
    return Atoms(symbols, scaled_positions=shape["fractional"], cell=cell, pbc=True)


def error(crystal: Results, prototypes: Results, length: float, keys: Results) -> tuple[str, float]:
    atoms, started = atoms_of(crystal, prototypes), time.perf_counter()
    length *= 1 if "O" in crystal["prototype"] else 1.5  # a simple metal's converges slowest
    # In these fcc lattices a shift gives the pressure of a mesh 1.4 times as fine. kspy warns that
    # it breaks the symmetry, which changes the stress's trace only to second order.
    kpoints = {"mesh": [math.ceil(length / atoms.cell.lengths().min())] * 3, "shift": True}
    logging.getLogger("kspy").setLevel(logging.ERROR)
    keys = {"scf": {"tolerance": 2e-5}, **keys}
    atoms.calc = KSPy(kpoints=kpoints, multiplicity=1, electronic_temperature=_TEMPERATURE, **keys)
    try:
        ratio = -atoms.get_stress()[:3].mean() / units.GPa / crystal["bulk_modulus"]
    except ConvergenceError:
        ratio = math.nan
    percent = 100 * (max(1 + _STIFFENING * ratio, 0.0) ** (1 / _STIFFENING) - 1)
    name, seconds = f"{crystal['element']} {crystal['prototype']}", time.perf_counter() - started
    print(f"{name:11} {percent:+.2f}  {seconds:.0f} s", flush=True)
    return name, round(percent, 2)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("crystals", type=Path)
    parser.add_argument("elements", nargs="*", metavar="ELEMENT")
    parser.add_argument(
        "--length", type=float, default=30, help="of the k-mesh's supercell, in Ang"
    )
    parser.add_argument("--jobs", type=int, default=1, help="processes")
    add_arguments(parser)
    options = parser.parse_args()
    data = json.loads(options.crystals.read_text())
    keys: dict[str, Any] = {k: yaml.safe_load(v) for k, v in (s.split("=", 1) for s in options.set)}
    chosen = [c for c in data["crystals"] if c["element"] in (options.elements or atomic_numbers)]
    measure = partial(error, prototypes=data["prototypes"], length=options.length, keys=keys)
    with get_context("spawn").Pool(options.jobs) as pool:
        errors = dict(pool.map(measure, chosen, chunksize=1))
    for label, wanted in ("others", False), ("lanthanides", True):
        if sizes := [abs(own) for name, own in errors.items() if is_lanthanide(name) == wanted]:
            median, high, largest = np.percentile(sizes, [50, 90, 100])
            print(f"{label}: median {median:.2f}, 90% within {high:.2f}, largest {largest:.2f}")
    name = options.name or keys.get("basis", "DZP")
    earlier = json.loads(options.json.read_text()) if options.json and options.json.exists() else {}
    save(options, name, earlier.get(name, {}) | errors)


if __name__ == "__main__":
    main()
