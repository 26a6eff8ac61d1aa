structure: cu-1.xyz
basis: DZVP-MOLOPT-SR-GTH
pseudo: GTH-PBE
xc: PBE
cutoff: 400 Ry
kpoints: [16, 16, 16]
electronic_temperature: 1000 K
atomic_grids: false
multiplicity: 1
