# The energy, forces and stress of eight silicon atoms, slightly displaced from their sites.
# So small a cell is quick, but the Gamma point samples it badly, and kspy warns of that.
# For 64 atoms, add: --set repeat=[2,2,2]
structure: structures/si-8.xyz
xc: LDA
cutoff: 200 Ry
