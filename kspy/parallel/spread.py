"""Arrays that are too large for one rank, and reach it a piece at a time."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, TypeVar

import numpy as np

from kspy.errors import InputError
from kspy.parallel.world import on_root, world

Result = TypeVar("Result")

_PIECE = 1 << 20  # the elements that are read at a time


@dataclass(frozen=True, eq=False)
class Spread:
    """An array that lies on several ranks, or in a file of rank 0. All ranks read it together."""

    shape: tuple[int, ...]
    dtype: np.dtype
    #: read(start, stop) gives those elements of the flattened array, in C's order.
    read: Callable[[int, int], np.ndarray]

    @classmethod
    def by_rows(
        cls, shape: tuple[int, ...], dtype: np.dtype, length: int, rows: Callable[[slice], Any]
    ) -> Spread:
        """A spread array from a function that gives a slice of its rows, each `length` long."""

        def read(start: int, stop: int) -> np.ndarray:
            first = start // length
            found = np.ravel(rows(slice(first, -(-stop // length))))
            return found[start - first * length : stop - first * length]

        return cls(shape, dtype, read)

    @classmethod
    def scattered(cls, size: int, places: np.ndarray, values: np.ndarray) -> Spread:
        """A flat array, of which this rank has the values at some ascending places."""

        def read(start: int, stop: int) -> np.ndarray:
            piece = np.zeros(stop - start, values.dtype)
            inside = slice(*np.searchsorted(places, [start, stop]))
            piece[places[inside] - start] = values[inside]
            return world().sum(piece)

        return cls((size,), values.dtype, read)

    def take(self, places: np.ndarray) -> np.ndarray:
        """The elements at some ascending flat places, which may differ between the ranks."""
        values = np.empty(len(places), self.dtype)
        for start, piece in self.pieces():
            inside = slice(*np.searchsorted(places, [start, start + len(piece)]))
            values[inside] = piece[places[inside] - start, 0]
        return values

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def ndim(self) -> int:
        return len(self.shape)

    def pieces(self, length: int = 1) -> Iterator[tuple[int, np.ndarray]]:
        """Runs of whole rows of this length, each with the number of its first row."""
        step = length * max(1, _PIECE // length)
        for start in range(0, self.size, step):
            yield (
                start // length,
                self.read(start, min(start + step, self.size)).reshape(-1, length),
            )

    def __len__(self) -> int:
        return self.shape[0]

    def __iter__(self) -> Iterator[Spread]:
        size = math.prod(self.shape[1:])
        for first in range(0, self.size, size):
            yield Spread(self.shape[1:], self.dtype, partial(self._read_from, first))

    def _read_from(self, first: int, start: int, stop: int) -> np.ndarray:
        return self.read(first + start, first + stop)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        whole = np.empty(self.size, dtype or self.dtype)
        for start, piece in self.pieces():
            whole[start : start + len(piece)] = piece[:, 0]
        return whole.reshape(self.shape)


#: What a checkpoint holds of one part of a calculation, by name.
Saved = Mapping[str, np.ndarray | Spread]


def stacked(arrays: Sequence[Any]) -> np.ndarray | Spread:
    """Arrays, spread or not, stacked along a new first axis. A single one is not copied."""
    first = arrays[0]
    if not isinstance(first, Spread):
        return first[None] if len(arrays) == 1 else np.stack(arrays)

    def read(start: int, stop: int) -> np.ndarray:
        size = first.size
        ends = ((arrays[k], k * size) for k in range(start // size, -(-stop // size)))
        return np.concatenate([a.read(max(start - k, 0), min(stop - k, size)) for a, k in ends])

    return Spread((len(arrays), *first.shape), first.dtype, read)


def gathered(saved: Saved) -> dict[str, np.ndarray]:
    """The arrays of a checkpoint, whole on every rank."""
    return {name: np.asarray(array) for name, array in saved.items()}


def all_finite(saved: Saved) -> bool:
    """Whether no array of a checkpoint holds NaN or infinity. All ranks must ask together."""

    def parts(array: np.ndarray | Spread) -> Iterator[np.ndarray]:
        return (part for _, part in array.pieces()) if isinstance(array, Spread) else iter([array])

    return all(np.isfinite(part).all() for array in saved.values() for part in parts(array))


def read_on_root(arrays: Saved, action: Callable[[Saved], Result]) -> Result:
    """Run an action that reads these arrays on rank 0 alone, as `on_root` does.

    The other ranks serve its reads of the spread ones.
    """
    spread = {name: array for name, array in arrays.items() if isinstance(array, Spread)}

    def read(name: str, start: int, stop: int) -> np.ndarray:
        world().broadcast((name, start, stop))
        return spread[name].read(start, stop)

    def act() -> Result:
        proxies = {name: replace(own, read=partial(read, name)) for name, own in spread.items()}
        try:
            result = action({**arrays, **proxies})
        except (InputError, OSError):  # any other error ends the job
            world().broadcast(None)
            raise
        world().broadcast(None)
        return result

    while world().rank and (request := world().broadcast(None)):
        spread[request[0]].read(*request[1:])
    return on_root(act)
