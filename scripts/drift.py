"""How well a run conserved its energy: python scripts/drift.py DIR/results.json"""

import argparse
import json
from pathlib import Path

from measuring import save

import numpy as np


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("results", type=Path, help="results.json, or the folder that holds it")
    parser.add_argument("--json", type=Path, help="add the figures to this file")
    parser.add_argument("--name", default="run", help="of the figures there")
    options = parser.parse_args()
    path = options.results / "results.json" if options.results.is_dir() else options.results
    try:
        results = json.loads(path.read_text())
    except (OSError, ValueError) as error:
        parser.error(f"{path}: {error}")
    md = results.get("md", {})
    if len(md.get("time_fs", [])) < 3:
        parser.error(f"{path} holds fewer than three frames of dynamics")

    picoseconds = np.array(md["time_fs"]) / 1000
    energy = np.array(md["conserved_energy_hartree"]) / results["n_atoms"]
    drift, _ = np.polyfit(picoseconds, energy - energy[0], 1)
    steps = np.mean(md["scf_iterations"][1:])
    print(f"steps               {len(energy) - 1} ({picoseconds[-1]:g} ps)")
    print(f"fitted drift        {drift:.2e} hartree/atom/ps")
    print(f"standard deviation  {energy.std():.2e} hartree/atom")
    print(f"mean temperature    {np.mean(md['temperature_k']):.1f} K")
    print(f"SCF steps per step  {steps:.2f} (mean)")
    print(f"seconds per step    {np.median(md['step_seconds'][1:]):.3f} (median)")
    save(options, options.name, {"drift": drift, "deviation": energy.std(), "steps": steps})


if __name__ == "__main__":
    main()
