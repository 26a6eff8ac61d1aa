# A transition metal, by diagonalisation, which is the quickest solver for so few atoms.
structure: structures/cu-32.xyz
solver: diag
properties: [dos]
kpoints: [1, 1, 1]  # keeps the example short; without it, kspy takes a converged mesh
