# A transition metal, by diagonalisation, which is the quickest solver for so few atoms.
structure: structures/cu-32.xyz
cutoff: 500 Ry
solver: diag
properties: [dos]
