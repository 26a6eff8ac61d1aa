atoms: |
  H 0 0 0
  H 0.3 0.4 0.6
  H 2.1 2.0 1.8
  H 2.0 2.6 2.3
cell: [4, 4, 4]
basis: DZV-GTH
xc: LDA
cutoff: 40 Ry
atomic_grids: true
scf: {history: 3} # keeps the checkpoint small
adaptive_basis: true
task: md
md: {steps: 3}
