# Confined orbitals, for the default potential of that time.
atoms: |
  H 0 0 0
  H 0.3 0.4 0.6
cell: [2.4, 2.4, 2.6]
basis: DZ
task: md
scf: {history: 2} # keeps the checkpoint small
md: {steps: 2, timestep: 0.2 fs}
