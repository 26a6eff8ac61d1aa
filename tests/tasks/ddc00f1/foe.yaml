atoms: |
  Si 0.03 -0.02 0.01
  Si 1.36 1.36 1.36
cell: [[0, 2.715, 2.715], [2.715, 0, 2.715], [2.715, 2.715, 0]]
basis: SZV-MOLOPT-SR-GTH
xc: LDA
mesh: [15, 15, 16]
solver: foe
task: md
md: {steps: 3, timestep: 1 fs}
