# Silicon at constant temperature and pressure. An average needs many more steps.
structure: structures/si-8.xyz
basis: SZV-MOLOPT-SR-GTH
xc: LDA
kpoints: [4, 4, 4]
pressure: 1 bar
task: md
md: {ensemble: npt, steps: 20, timestep: 2 fs, temperature: 600 K}
