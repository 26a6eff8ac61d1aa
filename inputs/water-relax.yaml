# Relax a distorted water molecule. The result is final.xyz in the output folder.
atoms: |
  O 0.00  0.00  0.10
  H 0.00  0.85 -0.45
  H 0.00 -0.75 -0.40
task: relax
relax: {fmax: 0.01 eV/Ang}
