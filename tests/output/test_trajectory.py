"""The trajectory file: its layout, its readers, and what is left of it after any write."""

import errno
import subprocess
import sys

import h5py
import numpy as np
import pytest
from ase import Atoms
from ase.geometry import cell_to_cellpar

from kspy.errors import InputError
from kspy.output import recorder
from kspy.output.frame import Frame
from kspy.output.recorder import Recorder
from kspy.output.trajectory import Trajectory
from kspy.output.xyz import write_geometry

ATOMS = Atoms("OH2", masses=[15.999, 1.008, 2.014])
SKEWED = np.array([[5.0, 0, 0], [1.5, 6, 0], [-1, 2, 7]])


def frame(step, cell=SKEWED):
    positions, forces, velocities, stress = np.random.default_rng(step).normal(size=(4, 3, 3))
    stress = None if cell is None else stress
    observables = {"potential_energy": -1.0 - step, "energy": -0.5 - step, "scf_iterations": step}
    return Frame(step, 0.5 * step, 9 * positions, cell, forces, stress, velocities, observables)


def record(path, steps, **options):
    for step in steps:
        Recorder(path, ATOMS, {"task": "md"}, 1000).append(frame(step, **options))


def whole_frames(path):
    """How many frames the file has, all of which must be right to the bit."""
    with Trajectory(path) as trajectory:
        for step in range(len(trajectory)):
            np.testing.assert_equal(vars(trajectory[step]), vars(frame(step)))
        return len(trajectory)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "trajectory.h5"


@pytest.fixture
def small_chunks(monkeypatch):
    """Room for 2 frames, then 4, and then for 5 more at a time."""
    monkeypatch.setattr(recorder, "_FEWEST_FRAMES", 2)
    monkeypatch.setattr(recorder, "_LARGEST_CHUNK", 5 * 72)
    monkeypatch.setattr(recorder, "_COPY_BYTES", 3 * 72)


def test_frames_come_back_as_the_file_grows(path, small_chunks):
    record(path, range(17))
    assert whole_frames(path) == 17


def test_the_file_is_whole_after_every_single_write(path, small_chunks, monkeypatch, tmp_path):
    """A kill can come only between two system calls, so this covers every kill."""
    record(path, [0])
    snapshots = {}
    attempt = recorder._Disk._attempt

    def watched(disk, action, argument):
        result = attempt(disk, action, argument)
        snapshots[path.read_bytes()] = step
        return result

    with monkeypatch.context() as patch:
        patch.setattr(recorder._Disk, "_attempt", watched)
        for step in range(1, 5):
            record(path, [step])
    assert len(snapshots) > 20
    for content, step in snapshots.items():
        path.write_bytes(content)
        count = whole_frames(path)
        assert count in (step, step + 1)
        record(path, [count])
        assert whole_frames(path) == count + 1


@pytest.mark.parametrize("step", [1, 2], ids=["in place", "enlarging"])
def test_a_disk_that_fills_at_any_write_loses_nothing(path, small_chunks, monkeypatch, step):
    record(path, range(step))
    before = path.read_bytes()
    attempt = recorder._Disk._attempt

    def full(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    for allowed in range(0, 1000, 7):
        path.write_bytes(before)
        actions = iter([True] * allowed)
        with monkeypatch.context() as patch:
            patch.setattr(
                recorder._Disk,
                "_attempt",
                lambda disk, act, arg, ok=actions: attempt(disk, act if any(ok) else full, arg),
            )
            try:
                record(path, [step])
            except OSError as error:
                assert (error.errno, error.filename) == (errno.ENOSPC, str(path))
            else:
                break
        assert whole_frames(path) >= step
        assert list(path.parent.iterdir()) == [path]
    assert 7 < allowed < 900


def test_a_reader_and_the_writer_do_not_block_each_other(path, small_chunks):
    record(path, range(3))
    program = (
        "import h5py, sys; file = h5py.File(sys.argv[1]); print(flush=True); input();"
        "print(file['particles/all/position/value'][-1].tobytes().hex())"
    )
    command = [sys.executable, "-c", program, path]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as reader:
        reader.stdout.readline()
        record(path, range(3, 9))
        seen, _ = reader.communicate(b"\n")
    assert seen.decode().strip() == frame(3).positions.tobytes().hex()  # the last before the copy
    assert whole_frames(path) == 9


def test_the_layout_is_h5md(path):
    record(path, range(2))
    with h5py.File(path) as file:
        assert list(file["h5md"].attrs["version"]) == [1, 1]
        assert file["h5md/creator"].attrs["name"] == b"kspy"
        assert "name" in file["h5md/author"].attrs
        assert list(file["h5md/modules/units"].attrs["version"]) == [1, 0]
        particles = file["particles/all"]
        assert list(particles["box"].attrs["boundary"]) == [b"periodic"] * 3
        strings = {"author": ["name"], "creator": ["name", "version"], "modules/units": ["system"]}
        for group, names in [(particles["box"], ["boundary"]), *strings.items()]:
            attributes = (file["h5md"][group] if isinstance(group, str) else group).attrs
            assert not any(attributes.get_id(n).get_type().is_variable_str() for n in names)
        for name in ("step", "time"):  # the specification asks for hard links
            assert particles["box/edges"][name] == particles["position"][name]
        assert particles["position/step"].dtype.kind == "i"
        assert list(particles["species"]) == [8, 1, 1]
        assert list(particles["mass"]) == [15.999, 1.008, 2.014]


@pytest.mark.parametrize("cell", [SKEWED, None], ids=["skewed", "molecule"])
def test_mdanalysis_reads_it_with_its_defaults(path, cell):
    mdanalysis = pytest.importorskip("MDAnalysis")
    record(path, range(3), cell=cell)
    write_geometry(path.with_name("final.xyz"), ATOMS, frame(2, cell))
    universe = mdanalysis.Universe(str(path.with_name("final.xyz")), str(path), format="H5MD")
    assert list(universe.atoms.names) == ["O", "H", "H"]
    assert len(universe.trajectory) == 3
    for step, found in enumerate(universe.trajectory):  # in ps, Angstrom and kJ/mol
        assert found.time == pytest.approx(0.0005 * step)
        assert found.positions == pytest.approx(frame(step).positions, rel=1e-6)
        assert found.velocities == pytest.approx(1000 * frame(step).velocities, rel=1e-6)
        assert found.forces == pytest.approx(frame(step).forces, rel=1e-6)
        if cell is None:
            assert found.dimensions is None
        else:
            assert found.dimensions == pytest.approx(cell_to_cellpar(cell), rel=1e-6)


def test_foreign_and_future_files_are_refused(path):
    path.write_text("not HDF5")
    with pytest.raises(InputError, match="not a readable kspy trajectory"):
        Trajectory(path)
    record(path, [0])
    with h5py.File(path, "r+") as file:
        file["parameters"].attrs["format_version"] = 99
    with pytest.raises(InputError, match="Upgrade"):
        Trajectory(path)
