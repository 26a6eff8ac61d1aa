# One water in the basis of the dimer, with a van der Waals functional. The binding energy is that
# of a run with `--set ghosts=[]`, less this one's and that of a run with `--set ghosts=[1-3]`.
atoms: |
  O -1.551 -0.115  0.000
  H -1.934  0.763  0.000
  H -0.600  0.041  0.000
  O  1.351  0.111  0.000
  H  1.680 -0.374 -0.759
  H  1.680 -0.374  0.759
ghosts: [4-6]
xc: vdW-DF2
