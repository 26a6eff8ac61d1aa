# The energy, forces and stress of eight silicon atoms, slightly displaced from their sites.
structure: structures/si-8.xyz
xc: LDA
