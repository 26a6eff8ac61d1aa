structure: si-2.xyz
basis: DZVP-MOLOPT-SR-GTH
pseudo: GTH-PBE
xc: PBE
cutoff: 200 Ry
kpoints: [4, 4, 4]
properties: [bands]
bands: {path: GXWKL}
atomic_grids: false
multiplicity: 1
