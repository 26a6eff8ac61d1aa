# A transition metal, by diagonalisation, which is the quickest solver for so few atoms.
structure: structures/cu-32.xyz
solver: diag
properties: [dos]
