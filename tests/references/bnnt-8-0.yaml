structure: ../../inputs/structures/bnnt-8-0.xyz
basis: SZV-MOLOPT-SR-GTH
pseudo: GTH-PADE
xc: LDA
cutoff: 280 Ry
repeat: [1, 1, 4]
electronic_temperature: 300 K
kpoints: [1, 1, 1]
atomic_grids: false
multiplicity: 1
