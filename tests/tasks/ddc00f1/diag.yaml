# Dynamics with the default cutoff, basis, pseudopotential, functional and time step.
atoms: |
  Si 0.03 -0.02 0.01
  Si 1.36 1.36 1.36
cell: [[0, 2.715, 2.715], [2.715, 0, 2.715], [2.715, 2.715, 0]]
solver: diag
task: md
md: {steps: 3, ensemble: nvt}
scf: {history: 3} # keeps the checkpoint small
