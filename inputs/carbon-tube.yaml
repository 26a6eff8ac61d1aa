# The metallic (8,8) carbon nanotube, by pole expansion and selected inversion.
# Short orbitals keep the matrices sparse. PEXSI pays off on tubes many times as long.
structure: structures/cnt-8-8.xyz
repeat: [1, 1, 4]
basis: SZ
orbital_radius: 6 bohr
xc: LDA
solver: {name: pexsi, poles: 30}
