# A battery electrolyte, LiPF6 in ethylene carbonate, by Chebyshev filtering.
# The molecules were packed by geometry alone; equilibrate them before measuring anything.
structure: structures/electrolyte.xyz
basis: SZV-MOLOPT-SR-GTH
xc: LDA
solver: cs2cf
