"""Make the bases that kspy ships for its ONCV potentials, in kspy/bases/shipped.

    python scripts/make_bases.py [--jobs N] [--bases NAME ...] [ELEMENT ...]

With no elements it makes all, from nothing. The partners come first: each from its own element's
systems, and then twice with the others.
"""

from __future__ import annotations

import argparse
import json
import time
from collections.abc import Sequence
from functools import partial
from multiprocessing import get_context

import measuring  # noqa: F401

import numpy as np
from threadpoolctl import threadpool_limits

from kspy.bases.layout import QUALITIES, default_radius
from kspy.bases.making import SHIPPED, shipped_partners
from kspy.bases.recipe import Recipe
from kspy.bases.systems import PARTNERS
from kspy.oncv.choices import table
from kspy.oncv.making import F_IN_CORE, ONCV, oncv_pseudopotential
from kspy.system.gaussians import norms
from kspy.system.species import Shell, Species


def tabulated(shells: Sequence[Shell]) -> dict[str, list]:
    """The exponents, and by l each shell's coefficients of the normalised Gaussians."""
    exponents = np.array(shells[0].exponents)
    rows: dict[str, list] = {"exponents": exponents.round(6).tolist()}
    for shell in shells:
        row = np.multiply(shell.coefficients, norms(shell.l, exponents)).round(6).tolist()
        rows.setdefault("spdf"[shell.l], []).append(row)
    return rows


def make(key: str, names: Sequence[str], *, with_partners: bool = True) -> None:
    symbol, started, path = table()[key].symbol, time.perf_counter(), SHIPPED / f"{key}.json"
    pseudo = oncv_pseudopotential(symbol, ONCV if key == symbol else F_IN_CORE)
    shipped_partners.cache_clear()

    def partners(name: str) -> dict[str, Species]:
        return shipped_partners(name) if with_partners else {}

    recipe = Recipe(symbol, pseudo, default_radius(pseudo), partners)
    with threadpool_limits(1):
        bases = json.loads(path.read_text()) if path.exists() else {}
        bases |= {name: tabulated(recipe.shells(name)) for name in names}
    lines = (f'"{name}": {json.dumps(bases[name])}' for name in QUALITIES if name in bases)
    path.write_text("{\n" + ",\n".join(lines) + "\n}\n")
    print(f"{key}: {time.perf_counter() - started:.0f} s", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("elements", nargs="*", help='by default all; "Ce3+" has 4f in the core')
    parser.add_argument("--bases", nargs="+", default=list(QUALITIES), choices=QUALITIES)
    parser.add_argument("--jobs", type=int, default=1, help="processes")
    options = parser.parse_args()
    keys = options.elements or list(table())
    if set(keys) >= set(PARTNERS):
        for with_partners in False, True, True:
            for key in PARTNERS:
                make(key, options.bases, with_partners=with_partners)
        keys = [key for key in keys if key not in PARTNERS]
    with get_context("spawn").Pool(options.jobs) as pool:
        pool.map(partial(make, names=options.bases), keys, chunksize=1)
