# Optimised orbitals, in a relaxation that stopped after one step.
atoms: |
  H 0 0 0
  H 0.3 0.4 0.7
basis: TZDP
task: relax
relax: {max_steps: 1}
