structure: ../../inputs/structures/graphene-72.xyz
basis: DZVP-MOLOPT-SR-GTH
pseudo: GTH-PBE
xc: PBE
cutoff: 400 Ry
electronic_temperature: 300 K
kpoints: [1, 1, 1]
atomic_grids: false
multiplicity: 1
dipole_correction: false
