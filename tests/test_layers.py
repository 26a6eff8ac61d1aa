"""Imports point one way, down the list of packages in docs/architecture.md."""

import ast
import graphlib
import subprocess
import sys
from pathlib import Path

import pytest

import kspy

ROOT = Path(kspy.__file__).parent
LAYERS = """cli calculator tasks output input bases oncv scf adaptive hamiltonian solvers
augmentation grid system linalg parallel"""
ORDER = ["__main__", *LAYERS.split(), "jit", "imports", "errors", "__version__"]


def imported_layers(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import | ast.ImportFrom):
            assert not getattr(node, "level", 0), f"{path} has a relative import"
            for alias in node.names:
                name = f"{getattr(node, 'module', '')}.{alias.name}".lstrip(".")
                if name.startswith("kspy."):
                    yield name.split(".")[1]


@pytest.mark.parametrize("layer", ORDER[:-1])
def test_imports_point_down(layer):
    allowed = set(ORDER[ORDER.index(layer) :]) - (
        {"augmentation", "grid", "system"} if layer == "solvers" else set()
    )
    for path in [*ROOT.glob(f"{layer}/**/*.py"), *ROOT.glob(f"{layer}.py")]:
        assert set(imported_layers(path)) <= allowed, path


def imported_modules(path, modules):
    """Those of the modules that a file imports anywhere, in functions and for type checks too."""
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names if alias.name in modules)
        elif isinstance(node, ast.ImportFrom) and node.module in modules:
            for alias in node.names:
                name = f"{node.module}.{alias.name}"
                yield name if name in modules else node.module


def test_no_modules_of_linalg_import_each_other_in_a_circle():
    paths = {
        ".".join(path.relative_to(ROOT.parent).with_suffix("").parts).removesuffix(
            ".__init__"
        ): path
        for path in ROOT.glob("linalg/**/*.py")
    }
    imports = {module: set(imported_modules(path, paths)) for module, path in paths.items()}
    assert "kspy.linalg.dense.backend" in imports["kspy.linalg.dense.matrix"]
    graphlib.TopologicalSorter(imports).prepare()  # raises CycleError, which names the circle


def test_every_package_has_a_place():
    assert {path.stem for path in ROOT.iterdir()} - {"__init__", "__pycache__"} == set(ORDER[:-1])


@pytest.mark.parametrize(
    ("module", "unloaded"),
    [("kspy.solvers", ["pyscf", "ase"]), ("kspy.cli", ["numpy"]), ("kspy.calculator", ["mpi4py"])],
)
def test_an_import_loads_no_more_than_it_needs(module, unloaded):
    code = f"import sys, {module}; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert module in loaded and not set(unloaded) & set(loaded)


def test_a_single_point_loads_none_of_the_slow_libraries(tmp_path):
    job = tmp_path / "job.yaml"
    job.write_text("atoms: |\n  H 0 0 0\n  H 0 0 0.74\nbasis: SZV-GTH\n")
    code = "import sys; from kspy.cli import main; main(sys.argv[1:]); print(*sys.modules)"
    command = [sys.executable, "-c", code, "run", job]
    for _ in range(2):  # compiling a kernel loads SciPy's linear algebra
        loaded = set(subprocess.check_output(command, text=True).split())
    slow = {"pyscf.gto", "scipy.optimize", "scipy.special", "scipy.sparse", "scipy.fft", "h5py"}
    assert "kspy.scf.engine" in loaded and not slow & loaded
