# Oxygen on one face of Al(100), with the dipole correction and the work function of each face.
atoms: |
  Al 0.000 0.000 0.000
  Al 1.432 1.432 2.025
  Al 0.000 0.000 4.050
  O  1.432 1.432 4.650
cell: [2.864, 2.864, 16]
kpoints: [10, 10, 1]
dipole_correction: true
smearing: gaussian
electronic_temperature: 0.2 eV
