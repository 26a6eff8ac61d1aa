# Dynamics at constant energy: 64 silicon atoms, with velocities drawn at 300 K.
# To go on for longer: --restart --set md.steps=400
structure: structures/si-8.xyz
repeat: [2, 2, 2]
basis: SZV-MOLOPT-SR-GTH
xc: LDA
task: md
md: {steps: 20, timestep: 2.5 fs, temperature: 300 K}
kpoints: [1, 1, 1]  # keeps the example short; without it, kspy takes a converged mesh
