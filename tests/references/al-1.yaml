structure: al-1.xyz
basis: DZVP-MOLOPT-SR-GTH
pseudo: GTH-PBE
xc: PBE
cutoff: 200 Ry
kpoints: {mesh: [6, 6, 6], shift: true}
electronic_temperature: 2000 K
atomic_grids: false
multiplicity: 1
