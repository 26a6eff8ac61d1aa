# A spin-polarised molecule, with every property. `kspy report` draws its density of states.
atoms: |
  O 0 0 0.00
  O 0 0 1.22
multiplicity: 3
properties: [mulliken, gap, dos, cube, matrices]
