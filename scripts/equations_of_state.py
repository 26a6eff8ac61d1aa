"""The volumes of elemental crystals, against all-electron PBE.

    python scripts/equations_of_state.py crystals.json [ELEMENT ...] [--set KEY=VALUE ...]

The file gives each element's `structure`, `volume_per_atom_ang3` and `bulk_modulus_gpa`. The free
energy and the pressure at three volumes are fitted together by Birch and Murnaghan's equation.
"""

from __future__ import annotations

import argparse
import json
from pathlib import Path
from typing import Any

from measuring import Results, add_arguments, save

import numpy as np
import yaml
from ase import units
from ase.build import bulk

from kspy import KSPy

_SCALES = 0.97, 1.0, 1.03
#: Points of the Monkhorst-Pack mesh along each primitive vector.
_KPOINTS = {"diamond": 10, "fcc": 20, "bcc": 20}
_TEMPERATURE = 0.0045 * units.Ry / units.kB  # that of the reference


def minimum(
    volumes: np.ndarray, energies: np.ndarray, pressures: np.ndarray
) -> tuple[float, float]:
    """The volume and the bulk modulus of the best E, a cubic in x = V^(-2/3), with P = -dE/dV."""
    x, step = volumes ** (-2 / 3), np.ptp(volumes) / 2
    powers = np.vander(x - x.mean(), 4, increasing=True)
    slopes = np.pad(powers[:, :3] * [1, 2, 3], ((0, 0), (1, 0))) * (2 / 3 * x / volumes)[:, None]
    fit = np.linalg.lstsq(np.vstack([powers, step * slopes]), np.append(energies, step * pressures))
    energy = np.polynomial.Polynomial(fit[0])
    roots = np.real(energy.deriv().roots())
    root = roots[np.abs(roots).argmin()]
    volume = (root + x.mean()) ** -1.5
    return volume, energy.deriv(2)(root) * 4 / 9 * volume ** (-7 / 3)


def measure(symbol: str, crystal: Results, keys: dict[str, Any]) -> Results:
    atoms = bulk(symbol, crystal["structure"], a=4.0)
    kpoints = [_KPOINTS[crystal["structure"]]] * 3
    atoms.calc = KSPy(xc="PBE", kpoints=kpoints, electronic_temperature=_TEMPERATURE, **keys)
    volumes, found = crystal["volume_per_atom_ang3"] * np.array(_SCALES), []
    for volume in volumes[[1, 2, 0]]:  # the first fixes the mesh
        atoms.set_cell(atoms.cell * np.cbrt(volume * len(atoms) / atoms.get_volume()), True)
        energy = atoms.get_potential_energy(force_consistent=True) / len(atoms)
        found.append((volume, energy, -atoms.get_stress()[:3].mean()))
    volume, modulus = minimum(*np.transpose(found))
    return {
        "volume": 100 * (volume / volumes[1] - 1),
        "bulk_modulus": 100 * (modulus / units.GPa / crystal["bulk_modulus_gpa"] - 1),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("crystals", type=Path)
    parser.add_argument("elements", nargs="*", metavar="ELEMENT")
    add_arguments(parser)
    options = parser.parse_args()
    crystals, errors = json.loads(options.crystals.read_text()), {}
    keys = {key: yaml.safe_load(value) for key, value in (s.split("=", 1) for s in options.set)}
    for symbol in options.elements or crystals:
        errors[symbol] = own = measure(symbol, crystals[symbol], keys)
        print(f"{symbol:2} volume {own['volume']:+.2f}%, B {own['bulk_modulus']:+.1f}%", flush=True)
    sizes = [abs(own["volume"]) for own in errors.values()]
    print(f"error in volume: median {np.median(sizes):.2f}%, largest {max(sizes):.2f}%")
    save(options, options.name or str(keys.get("basis", "default")), errors)


if __name__ == "__main__":
    main()
