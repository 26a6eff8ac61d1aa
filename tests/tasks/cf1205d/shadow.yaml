atoms: |
  Si 0.03 -0.02 0.01
  Si 1.36 1.36 1.36
cell: [[0, 2.715, 2.715], [2.715, 0, 2.715], [2.715, 2.715, 0]]
basis: SZV-MOLOPT-SR-GTH
xc: LDA
cutoff: 40 Ry
scf: {history: 3} # keeps the checkpoint small
task: md
md: {steps: 3, timestep: 1 fs, propagation: shadow}
