# Cubic silicon carbide at 10 GPa: the cell of least enthalpy.
atoms: |
  Si 0.00 0.00 0.00
  C  1.09 1.09 1.09
cell: [[0, 2.18, 2.18], [2.18, 0, 2.18], [2.18, 2.18, 0]]
pressure: 10 GPa
task: relax
relax: {cell: true}
