# MoS2 under WSe2, held together by dispersion, by unconstrained conjugate gradients.
structure: structures/bilayer.xyz
repeat: [3, 3, 1]
dispersion: d3
solver: ucg
kpoints: [1, 1, 1]  # keeps the example short; without it, kspy takes a converged mesh
