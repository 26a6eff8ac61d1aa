# A sheet with no gap, in a hexagonal cell with vacuum, by Chebyshev filtering.
structure: structures/graphene-72.xyz
cutoff: 400 Ry
solver: cs2cf
