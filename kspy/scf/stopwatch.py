"""Where the time goes."""

import time
from collections.abc import Iterator
from contextlib import contextmanager

_PARTS_OF_HAMILTONIAN = ("integrals", "collocate", "potential", "integrate")


class Stopwatch:
    """Sums wall-clock seconds by name: `with watch("solver"): ...`."""

    def __init__(self) -> None:
        names = ("hamiltonian", *_PARTS_OF_HAMILTONIAN, "solver", "mixing", "forces")
        self.seconds = dict.fromkeys(names, 0.0)

    @contextmanager
    def __call__(self, name: str) -> Iterator[None]:
        start = time.perf_counter()
        yield
        elapsed = time.perf_counter() - start
        self.seconds[name] += elapsed
        if name in _PARTS_OF_HAMILTONIAN:
            self.seconds["hamiltonian"] += elapsed
