# A ferromagnet that finds its own moment, with Methfessel and Paxton's smearing.
atoms: Fe 0 0 0
cell: [[-1.435, 1.435, 1.435], [1.435, -1.435, 1.435], [1.435, 1.435, -1.435]]
kpoints: {mesh: [12, 12, 12], shift: true}  # a wide smearing does with fewer than `auto` takes
smearing: methfessel-paxton
electronic_temperature: 0.3 eV
