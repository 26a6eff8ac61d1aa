# A halide perovskite, cubic CsPbBr3, from a cell and atoms that are written out here.
atoms: |
  Cs 2.935 2.935 2.935
  Pb 0.000 0.000 0.000
  Br 2.935 0.000 0.000
  Br 0.000 2.935 0.000
  Br 0.000 0.000 2.935
cell: [5.87, 5.87, 5.87]
properties: [gap]
