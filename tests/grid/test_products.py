"""The list of products, against one that is made pair by pair."""

import numpy as np
import pytest
from ase.build import bulk
from ground_states import engine_for

from kspy.grid.expansion import Transforms
from kspy.grid.product_kinds import kinds_between
from kspy.grid.products import list_products
from kspy.input.job import to_structure
from kspy.system.orbitals import Orbitals

THRESHOLD = 3e-8


@pytest.fixture(scope="module", params=[0.0, 0.1], ids=["perfect", "rattled"])
def orbitals(request):
    atoms = bulk("SiC", "zincblende", a=4.4).repeat(3)
    atoms.rattle(request.param, seed=1)
    species = engine_for(atoms, cutoff=60, basis="DZVP-MOLOPT-SR-GTH").model.species
    return Orbitals.overlapping(to_structure(atoms), species, 1e-9)


def test_every_product_above_the_threshold_is_listed_once_and_deepest_first(orbitals):
    for groups, listed in zip(
        orbitals.thread_pairs, list_products(orbitals, THRESHOLD, []), strict=True
    ):
        expected, found, first = {}, {}, 0
        for group in groups:
            for kind in kinds_between(group.first, group.second):
                depths = kind.depths(group.pairs.distances, THRESHOLD)
                expected |= {(kind, first + k): depths[k] for k in np.flatnonzero(depths > 0)}
            first += len(group.pairs)
        for products in listed:
            runs = products.runs
            for kind, start, stop in zip(runs.kinds, runs.starts, runs.starts[1:], strict=False):
                assert np.all(np.diff(runs.depths[start:stop]) <= 0)
                for k in range(start, stop):
                    found[products.kinds[kind], runs.pairs[k]] = runs.depths[k]
        assert sum(map(len, listed)) == len(found)
        assert found.keys() == expected.keys()
        np.testing.assert_allclose([found[k] for k in expected], [*expected.values()], atol=1e-10)


@pytest.mark.parametrize("cut", [0.0, 6.0])
def test_contracting_in_parts_is_the_transpose_of_expanding(orbitals, cut):
    random = np.random.default_rng(0)
    data = random.normal(size=orbitals.pattern.stored)
    for products in list_products(orbitals, THRESHOLD, [])[0]:
        size = products.table.monomials
        transforms = Transforms.of(random.normal(size=(len(products.kinds), size, size)))
        moments, found, first = random.normal(size=(len(products), size)), np.zeros_like(data), 0
        for part in products.parts(3000):
            part.contract(moments[first : first + len(part)], transforms, found, cut, cut + 8)
            first += len(part)
        deep = products.runs.depths[: len(products)] > cut
        terms = products.expand(data, transforms, cut, cut + 8)[deep] * moments[deep]
        assert found @ data == pytest.approx(terms.sum(), abs=1e-5 * np.linalg.norm(terms))
