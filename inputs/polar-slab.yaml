# Oxygen on one face of Al(100), which gets the dipole correction and a work function for each face.
atoms: |
  Al 0.000 0.000 0.000
  Al 1.432 1.432 2.025
  Al 0.000 0.000 4.050
  O  1.432 1.432 4.650
cell: [2.864, 2.864, 16]
smearing: gaussian
electronic_temperature: 0.2 eV
