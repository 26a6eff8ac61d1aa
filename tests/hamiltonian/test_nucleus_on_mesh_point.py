"""A GGA where a mesh point lies on a nucleus, at which a pseudo-atom has next to no density."""

import pytest
from ase import Atoms
from ground_states import ground_state


@pytest.mark.parametrize(
    ("symbol", "xc"),
    [
        ("S", "PBE"),
        *(pytest.param(*case, marks=pytest.mark.slow) for case in [("Si", "PBE"), ("S", "BLYP")]),
    ],
)
def test_an_open_shell_converges_as_quickly_on_a_mesh_point_as_beside_it(symbol, xc):
    on, beside = (
        ground_state(Atoms(symbol, [(x, x, x)]), xc=xc, multiplicity=3) for x in (0, 1e-3)
    )
    assert len(on.steps) <= len(beside.steps) + 4
    assert on.free_energy == pytest.approx(beside.free_energy, abs=1e-6)
