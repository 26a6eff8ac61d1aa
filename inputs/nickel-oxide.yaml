# An antiferromagnet with DFT+U. The (111) planes of nickel alternate between up and down.
atoms: |
  Ni 0.000 0.000 0.000
  Ni 4.170 4.170 4.170
  O  2.085 2.085 2.085
  O  6.255 6.255 6.255
cell: [[4.17, 2.085, 2.085], [2.085, 4.17, 2.085], [2.085, 2.085, 4.17]]
moments: {1: 2, 2: -2}
hubbard_u: {Ni: 6 eV}
properties: [gap]
