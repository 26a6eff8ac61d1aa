# The insulating (8,0) boron nitride nanotube, by the Fermi operator expansion.
# Its cost grows in proportion to the length, which the last number of `repeat` sets.
structure: structures/bnnt-8-0.xyz
repeat: [1, 1, 4]
basis: SZ
orbital_radius: 6 bohr
xc: LDA
solver: foe
