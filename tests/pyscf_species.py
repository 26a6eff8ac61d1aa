"""kspy's species as a PySCF molecule, whose integrals and SCF then serve as the reference."""

import numpy as np
from pyscf import gto

from kspy.system.species import Species


def molecule(species: list[Species], positions, build=gto.M, **options) -> gto.Mole:
    """Positions are in bohr. PySCF sorts each element's shells by l."""
    return build(
        atom=[(own.symbol, position) for own, position in zip(species, positions, strict=True)],
        unit="bohr",
        basis={own.symbol: _basis(own) for own in species},
        pseudo={own.symbol: _pseudo(own) for own in species},
        verbose=0,
        **options,
    )


def _basis(species: Species) -> list:
    basis = []
    for shell in species.shells:
        normalised = shell.coefficients / gto.gto_norm(shell.l, np.array(shell.exponents))
        basis.append([shell.l, *zip(shell.exponents, normalised, strict=True)])
    return basis


def _pseudo(species: Species) -> list:
    pseudo = species.pseudo
    channels = {c.l: [c.radius, len(c.coupling), c.coupling] for c in pseudo.channels}
    count = max(channels, default=-1) + 1
    local = [pseudo.local_radius, len(pseudo.local_coefficients), list(pseudo.local_coefficients)]
    return [list(pseudo.electrons), *local, count] + [
        channels.get(l, [1.0, 0, []]) for l in range(count)
    ]
