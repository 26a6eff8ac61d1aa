# A sheet with no gap, in a hexagonal cell with vacuum, by Chebyshev filtering.
structure: structures/graphene-72.xyz
solver: cs2cf
kpoints: [1, 1, 1]  # keeps the example short; without it, kspy takes a converged mesh
