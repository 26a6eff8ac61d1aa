# A molecule with the default cutoff, and so the default box, and with the default solver.
atoms: |
  H 0 0 0
  H 0.3 0.5 0.75
basis: SZV-GTH
xc: LDA
task: relax
relax: {fmax: 0.001 eV/Ang, max_steps: 2}
