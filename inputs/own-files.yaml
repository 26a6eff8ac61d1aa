# Your own basis set and pseudopotential, from files in CP2K's format; see pseudos/README.md.
# Paths are relative to this file. A map such as {O: my.basis, default: DZP} mixes sources.
atoms: |
  O 0.000  0.000  0.119
  H 0.000  0.763 -0.477
  H 0.000 -0.763 -0.477
basis: ../pseudos/water.basis
pseudo: ../pseudos/water.gth
