"""How large an input may be. Each is checked before the memory is taken."""

INPUT_BYTES = 2 * 2**20
#: After decompression.
STRUCTURE_BYTES = 128 * 2**20
STRUCTURE_LINES = 4_000_000
#: Of YAML lists and maps within each other.
DEPTH = 16
#: Keys and values in an input, with each alias counted as all that it stands for.
VALUES = 50_000
#: After symmetry operations and `repeat`.
ATOMS = 200_000
#: Along one cell vector.
MESH_POINTS = 100_000
#: Of a coordinate or a cell vector, in Angstrom.
LENGTH = 1e6
