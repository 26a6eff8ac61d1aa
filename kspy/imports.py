"""Single modules of large packages. Importing PySCF and SciPy's linalg takes half a second."""

import importlib
import sys
from functools import cache
from importlib.machinery import PathFinder
from importlib.util import find_spec, module_from_spec
from pathlib import Path
from types import ModuleType


def package_folder(package: str) -> Path | None:
    """Where a top-level package is installed, without importing it."""
    spec = find_spec(package)
    return Path(spec.origin).parent if spec and spec.origin else None


@cache
def import_alone(name: str) -> ModuleType:
    """A module that needs nothing of the packages around it, without running those.

    If it is not a file in its package's folder, it is imported as usual.
    """
    package, *folders, _ = name.split(".")
    root = package_folder(package)
    spec = PathFinder.find_spec(name, [str(root.joinpath(*folders))]) if root else None
    if name in sys.modules or not (spec and spec.loader):
        return importlib.import_module(name)
    module = module_from_spec(spec)
    spec.loader.exec_module(module)
    sys.modules.pop(name, None)  # or a later import would not bind it in its package
    return module
