"""What takes the place of numba's cache. Only this module knows how numba stores a kernel.

Numba's own cache watches just the file that a kernel is in, lies beside that file, and has an
index that processes overwrite for each other.
"""

from __future__ import annotations

import hashlib
import os
import pickle
import sys
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path
from typing import Any

import llvmlite
import numba
import numpy as np
import scipy
from llvmlite.binding import parse_assembly, parse_bitcode
from numba.core import caching, config, sigutils
from numba.core.compiler import CompileResult
from numba.core.runtime import rtsys
from numba.core.serialize import dumps
from numba.misc.appdirs import user_cache_dir

from kspy.jit.store import KernelStore

#: The settings of numba that change the code that it makes.
_CODE_SETTINGS = (
    "BOUNDSCHECK",
    "DEBUGINFO_DEFAULT",
    "ENABLE_AVX",
    "LOOP_VECTORIZE",
    "OPT",
    "SLP_VECTORIZE",
    "USING_SVML",
)


@cache
def user_store() -> KernelStore:
    """The store in $NUMBA_CACHE_DIR/kspy, or else in the user's cache folder."""
    chosen = os.environ.get("NUMBA_CACHE_DIR")
    return KernelStore(Path(chosen, "kspy").absolute() if chosen else Path(user_cache_dir("kspy")))


@cache
def _toolchain() -> str:
    """The versions and settings that compiled code depends on, as text.

    NumPy and SciPy count, since a kernel holds the constants that they have computed.
    """
    versions = [module.__version__ for module in (numba, llvmlite, np, scipy)]
    return repr([sys.version, versions, [vars(config).get(name) for name in _CODE_SETTINGS]])


def _spelt(kind: Any) -> str:
    """A numba type written out in full, since numba's name for a named tuple lacks the fields."""
    members = getattr(kind, "types", None)
    if members is None:
        return str(kind)
    return repr([str(kind), getattr(kind, "fields", None), *map(_spelt, members)])


@cache
def _empty_bitcode() -> bytes:
    return parse_assembly("").as_bitcode()


class KernelCache(caching.NullCache):
    """The compiled forms of one function, whose sources have this digest.

    Numba parses a kernel's bitcode to learn its symbols, which is most of the time of loading it.
    Here they are stored, and the bitcode is parsed only if another kernel is linked to this one.
    """

    def __init__(self, function: Callable[..., Any], digest: str) -> None:
        self._name = f"{function.__module__}.{function.__name__}"
        captured = dumps([cell.cell_contents for cell in function.__closure__ or ()])
        self._source = digest, function.__qualname__, function.__code__.co_firstlineno, captured

    def _file_name(self, signature: Any, codegen: Any) -> str:
        arguments = [_spelt(kind) for kind in sigutils.normalize_signature(signature)[0]]
        processor = codegen.magic_tuple()  # the platform, the model and its instruction sets
        key = repr([self._source, arguments, processor, _toolchain()])
        return f"{self._name}-{hashlib.sha256(key.encode()).hexdigest()[:32]}"

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        rtsys.initialize(target_context)  # numba's own cache loads all that compiling needs too
        content = user_store().read(self._file_name(sig, target_context.codegen()))
        if content is None:
            return None
        symbols, (name, kind, (object_code, bitcode)), *rest = pickle.loads(content)
        target_context.codegen()._engine._defined_symbols.update(symbols)
        library = name, kind, (object_code, _empty_bitcode())
        result = CompileResult._rebuild(target_context, library, *rest)
        result.library._get_module_for_linking = cache(partial(parse_bitcode, bitcode))
        return result

    def save_overload(self, sig: Any, cres: Any) -> None:
        if cres.library.has_dynamic_globals:  # addresses that hold in this process only
            return
        module = cres.library._get_module_for_linking()
        members = [*module.functions, *module.global_variables]
        symbols = [member.name for member in members if not member.is_declaration]
        user_store().write(self._file_name(sig, cres.codegen), dumps((symbols, *cres._reduce())))
