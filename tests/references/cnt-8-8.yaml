structure: ../../inputs/structures/cnt-8-8.xyz
basis: SZV-MOLOPT-SR-GTH
pseudo: GTH-PADE
xc: LDA
cutoff: 280 Ry
repeat: [1, 1, 6]
electronic_temperature: 300 K
kpoints: [1, 1, 1]
atomic_grids: false
multiplicity: 1
