# Relax the cell with the atoms, which gives the lattice constant: the final cell's side.
atoms: |
  Si 0.000 0.000 0.000
  Si 0.000 2.700 2.700
  Si 2.700 0.000 2.700
  Si 2.700 2.700 0.000
  Si 1.350 1.350 1.350
  Si 1.350 4.050 4.050
  Si 4.050 1.350 4.050
  Si 4.050 4.050 1.350
cell: [5.4, 5.4, 5.4]
xc: LDA
task: relax
relax: {cell: true, fmax: 0.01 eV/Ang}
