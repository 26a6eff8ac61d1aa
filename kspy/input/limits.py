"""How large an input may be. Each is checked before the memory is taken."""

INPUT_BYTES = 2 * 2**20
#: The size of a structure file, after decompression.
STRUCTURE_BYTES = 128 * 2**20
STRUCTURE_LINES = 4_000_000
#: The words of one frame of a structure file, or of all of a format that has no frames.
STRUCTURE_WORDS = 5_000_000
#: The lines of a CP2K input with all that it includes. Each variable filled in counts as one.
CP2K_LINES = 1_000_000
#: The files that an input of CP2K or SIESTA may include.
INCLUDES = 1000
#: The nesting of YAML lists and maps within each other.
DEPTH = 16
#: Keys and values in an input, with each alias counted as all that it stands for.
VALUES = 50_000
#: The number of atoms after symmetry operations and `repeat`.
ATOMS = 200_000
#: A count with no limit of its own, such as that of steps. Floats and int64 hold it exactly.
COUNT = 10**15
#: A seed may have the 128 bits that NumPy suggests.
SEED = 2**128
#: Mesh points and k-points along one cell vector.
MESH_POINTS = 100_000
KPOINTS = 10_000
#: The size of a coordinate or a cell vector, in Angstrom.
LENGTH = 1e6
#: What ASE may take to read a file; each MiB of the file adds a second, and 32 MiB.
READER_SECONDS = 5
READER_BYTES = 512 * 2**20
