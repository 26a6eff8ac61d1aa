"""The keys of a run's identity that are read by name.

Trajectories and checkpoints store them, so they are part of those formats and must not be reworded.
A refused restart also shows them to the user.
"""

from __future__ import annotations

from kspy.input.words import ELEMENTS
from kspy.system.structure import GHOST

ATOM_COUNT = "the number of atoms"
GHOSTS = "the ghosts"
MESH = "the mesh"
RELAXED_PBC = "the pbc that relax.cell follows"
#: The values that the run used for the keys that its input left open.
DEFAULTS = "defaults"
#: What kspy chose for the keys that are `auto`, as far as the run has come. It is not compared.
CHOICES = "choices"
#: Each species' basis functions and pseudopotential in full. They are compared by their checksums.
SPECIES = "species"
#: The key of each species' basis, by its label.
BASES = {label: f"the basis of {label}" for own in ELEMENTS for label in (own, own + GHOST)}
