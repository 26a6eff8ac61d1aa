"""Compiled kernels are reused when, and only when, nothing that they depend on has changed."""

import ast
import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import kspy
from kspy.jit import sources
from kspy.jit.store import KernelStore
from kspy.parallel import compile_ahead

PACKAGE = Path(kspy.__file__).parent
MODULES = {
    "constants": "FACTOR = 2.0",
    "helper": "from kspy import (\n  constants,\n)\nfrom kspy.jit import inline\n"
    "@inline\ndef scaled(x): return constants.FACTOR * x",
    "model": "from kspy.helper import scaled\nfrom kspy.jit import kernel\n"
    "@kernel\ndef energy(x): return scaled(x) + 1",
    "unrelated": "",
    "__init__": "",
}
PROGRAM = "from kspy.model import energy as e; print(e(10.0), len(e.stats.cache_hits))"


class Installation:
    """A package `kspy` that has the real `jit` and one small kernel, and a user with a home."""

    def __init__(self, folder):
        self.package, self.cache = folder / "kspy", folder / "home/.cache/kspy"
        shutil.copytree(PACKAGE / "jit", self.package / "jit", ignore=lambda *_: ["__pycache__"])
        for name, text in MODULES.items():
            self.write(name, text)
        unset = {"NUMBA_CACHE_DIR", "XDG_CACHE_HOME"}
        self.environment = {k: v for k, v in os.environ.items() if k not in unset}
        self.environment |= {"HOME": str(folder / "home"), "PYTHONDONTWRITEBYTECODE": "1"}

    def write(self, module, text):
        (self.package / f"{module}.py").write_text(text)

    def start(self, program=PROGRAM, **environment):
        return subprocess.Popen(
            [sys.executable, "-c", program],
            cwd=self.package.parent,
            env=self.environment | environment,
            stdout=subprocess.PIPE,
            text=True,
        )

    def run(self, program=PROGRAM, **environment):
        """The kernel's value, and how many of its forms came from the cache."""
        return self.start(program, **environment).communicate()[0].strip()


@pytest.fixture
def installed(tmp_path):
    return Installation(tmp_path)


def test_a_kernel_follows_its_sources_and_the_processor_and_nothing_else(installed):
    before = set(installed.package.rglob("*"))
    together = [installed.start(), installed.start(), installed.start(NUMBA_CPU_NAME="generic")]
    assert [job.communicate()[0].split()[0] for job in together] == ["21.0"] * 3
    assert len(list(installed.cache.iterdir())) == 2
    assert set(installed.package.rglob("*")) == before
    installed.write("unrelated", "x = 1")
    assert installed.run() == "21.0 1"
    installed.write("constants", "FACTOR = 3.0")
    assert installed.run() == "31.0 0"


def test_a_kernel_from_the_cache_can_be_linked_into_a_new_one(installed):
    assert installed.run() == "21.0 0"
    installed.write(
        "caller",
        "from kspy.model import energy\nfrom kspy.jit import kernel\n"
        "@kernel\ndef twice(x): return 2 * energy(x)",
    )
    program = "from kspy.caller import twice as t; print(t(10.0), len(t.stats.cache_hits))"
    assert installed.run(program) == "42.0 0"
    assert installed.run(program) == "42.0 1"


def test_an_upgrade_under_a_running_job_does_not_poison_the_cache(installed):
    upgrade = "open('kspy/constants.py', 'w').write('FACTOR = 3.0')"
    assert installed.run(f"import kspy.helper; {upgrade}; {PROGRAM}") == "21.0 0"
    assert installed.run() == "31.0 0"


@pytest.mark.parametrize("damage", ["empty", "cut", "flipped", "another's"])
def test_a_damaged_file_is_not_used_and_is_replaced(tmp_path, damage):
    store = KernelStore(tmp_path)
    store.write("a", b"right code")
    store.write("b", b"other code")
    path, other = sorted(tmp_path.iterdir())
    whole = path.read_bytes()
    damaged = {"empty": b"", "cut": whole[:-1], "flipped": whole.replace(b"right", b"wrong")}
    path.write_bytes(damaged.get(damage, other.read_bytes()))
    assert store.read("a") is None
    store.write("a", b"right code")
    assert store.read("a") == b"right code"


def test_a_cache_that_cannot_be_written_is_told_of_once(tmp_path, caplog):
    (tmp_path / "file").touch()
    store = KernelStore(tmp_path / "file" / "kspy")
    with caplog.at_level("INFO", "kspy"):
        store.write("a", b"code")
        store.write("b", b"code")
    assert store.read("a") is None
    assert caplog.text.count("NUMBA_CACHE_DIR") == 1


def test_the_kernels_unused_for_longest_make_room(tmp_path, monkeypatch):
    monkeypatch.setattr("kspy.jit.store.SIZE_LIMIT", 2500)
    for age, name in enumerate("abcd"):
        KernelStore(tmp_path / name).write(name, bytes(1000))
        (path,) = (tmp_path / name).iterdir()
        os.utime(path.rename(tmp_path / path.name), (1e9 - age, 1e9 - age))
    store = KernelStore(tmp_path)
    store.read("d")
    store.write("e", bytes(1000))
    assert [name for name in "abcde" if store.read(name)] == ["a", "d", "e"]


def test_the_quick_search_for_imports_finds_all_that_a_parser_does(monkeypatch):
    monkeypatch.setattr(sources, "_STARTED", float("inf"))
    for path in PACKAGE.rglob("*.py"):
        expected = set()
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom):
                expected |= {node.module, *(f"{node.module}.{each.name}" for each in node.names)}
            elif isinstance(node, ast.Import):
                expected |= {each.name for each in node.names}
        found = sources._read.__wrapped__(path)[1]
        assert {name for name in expected if name.startswith("kspy")} <= set(found), path


def test_the_list_of_common_kernels_is_up_to_date():
    script = PACKAGE.parent / "scripts/common_kernels.py"
    done = subprocess.run([sys.executable, script, "--check"], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


def test_the_listed_types_are_those_that_numba_names():
    for _, arguments in json.loads(compile_ahead.LIST.read_text()):
        assert [
            compile_ahead.described(compile_ahead.numba_type(a)) for a in arguments
        ] == arguments


@pytest.mark.slow
def test_a_first_job_takes_kernels_from_its_helper(tmp_path):
    code = (
        "import sys; from kspy.cli import main; main(sys.argv[1:]); import psutil\n"
        "from kspy.grid.expansion import differentiate as last\n"
        "print(len(last.stats.cache_hits), len(psutil.Process().children()))"
    )
    arguments = "run", PACKAGE.parent / "inputs/silicon.yaml", "-o", tmp_path / "out", "--quiet"
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path), "OMP_NUM_THREADS": "2"}
    printed = subprocess.check_output([sys.executable, "-c", code, *arguments], env=environment)
    assert printed.split() == [b"1", b"0"]
