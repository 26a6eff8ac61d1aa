# Without a pressure, that release kept the first mesh.
atoms: |
  Si 0.03 -0.02 0.01
  Si 1.36 1.36 1.36
cell: [[0, 2.715, 2.715], [2.715, 0, 2.715], [2.715, 2.715, 0]]
basis: SZV-MOLOPT-SR-GTH
xc: LDA
cutoff: 40 Ry
scf: {history: 3} # keeps the checkpoint small
kpoints: [2, 2, 2]
task: relax
relax: {cell: true, max_steps: 2}
