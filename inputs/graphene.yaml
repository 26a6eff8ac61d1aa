# A sheet with no gap, in a hexagonal cell with vacuum, by Chebyshev filtering.
structure: structures/graphene-72.xyz
solver: cs2cf
