"""How well a run conserved its energy: python scripts/drift.py DIR/results.json"""

import argparse
import json
from pathlib import Path

from measuring import save

import numpy as np
from ase import units

from kspy.output.files import TRAJECTORY
from kspy.output.frame import FORCE_UNIT
from kspy.output.trajectory import Trajectory


def verlet_terms(path: Path, count: int) -> np.ndarray:
    """dt^2 (v U'' v / 12 - F M^-1 F / 24) in hartree, for all frames but the first and the last.

    Velocity Verlet conserves the energy plus this, to the fourth power of the time step.
    """
    with Trajectory(path) as trajectory:
        frames = [trajectory[index] for index in range(count)]
        masses = trajectory.atoms(0).get_masses()[:, None]
    positions = np.array([frame.positions for frame in frames])
    forces = FORCE_UNIT * np.array([frame.forces for frame in frames])
    forces *= np.ptp(positions, axis=0) > 0  # fixed atoms do not count
    timestep = (frames[1].time - frames[0].time) * units.fs
    curvature = -(positions[2:] - positions[:-2]) * (forces[2:] - forces[:-2]) / 4
    terms = curvature / 12 - (timestep * forces[1:-1]) ** 2 / masses / 24
    return terms.sum(axis=(1, 2)) / units.Hartree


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
    figures = {"drift": drift, "deviation": energy.std(), "steps": steps}
    fixed_cell = "volume_angstrom3" not in md
    if fixed_cell and len(energy) > 4 and (trajectory := path.with_name(TRAJECTORY)).exists():
        modified = energy[1:-1] + verlet_terms(trajectory, len(energy)) / results["n_atoms"]
        figures["modified"] = np.polyfit(picoseconds[1:-1], modified - modified[0], 1)[0]
        print(f"of modified energy  {figures['modified']:.2e} hartree/atom/ps")
    print(f"standard deviation  {energy.std():.2e} hartree/atom")
    print(f"mean temperature    {np.mean(md['temperature_k']):.1f} K")
    print(f"SCF steps per step  {steps:.2f} (mean)")
    print(f"seconds per step    {np.median(md['step_seconds'][1:]):.3f} (median)")
    save(options, options.name, figures)


if __name__ == "__main__":
    main()
