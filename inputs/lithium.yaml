# A simple metal. Its top states are found by LOBPCG in place of the inner Chebyshev filter.
structure: structures/li-54.xyz
xc: LDA
electronic_temperature: 1000 K
solver: {name: cs2cf, top_states: lobpcg}
kpoints: [1, 1, 1]  # keeps the example short; without it, kspy takes a converged mesh
