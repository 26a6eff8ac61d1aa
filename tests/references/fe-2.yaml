structure: fe-2.xyz
basis: DZVP-MOLOPT-SR-GTH
pseudo: GTH-PBE
xc: PBE
cutoff: 400 Ry
multiplicity: free
electronic_temperature: 5000 K
kpoints: [1, 1, 1]
atomic_grids: false
