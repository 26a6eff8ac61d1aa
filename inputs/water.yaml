# The energy, forces and dipole of one water molecule. With no `cell`, it is isolated.
# All else has its default: PBE, the basis DZP, and a cutoff that suits it.
atoms: |
  O 0.000  0.000  0.119
  H 0.000  0.763 -0.477
  H 0.000 -0.763 -0.477
