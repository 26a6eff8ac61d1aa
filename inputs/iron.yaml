# A ferromagnet that finds its own moment, with Methfessel and Paxton's smearing.
atoms: |
  Fe 0.000 0.000 0.000
  Fe 1.435 1.435 1.435
cell: [2.87, 2.87, 2.87]
repeat: [2, 2, 2]
moments: {Fe: 2.5}
smearing: methfessel-paxton
electronic_temperature: 0.3 eV
