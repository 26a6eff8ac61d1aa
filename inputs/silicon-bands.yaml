# The bands of silicon from its primitive cell. `kspy report` draws them.
atoms: |
  Si 0.0000 0.0000 0.0000
  Si 1.3575 1.3575 1.3575
cell: [[0, 2.715, 2.715], [2.715, 0, 2.715], [2.715, 2.715, 0]]
properties: [gap, bands, pdos]
