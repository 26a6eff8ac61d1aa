structure: ../../inputs/structures/li-54.xyz
basis: DZVP-MOLOPT-SR-GTH
pseudo: GTH-PADE
xc: LDA
cutoff: 600 Ry
electronic_temperature: 300 K
kpoints: [1, 1, 1]
atomic_grids: false
multiplicity: 1
