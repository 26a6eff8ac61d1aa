# That release left the file's moments unused, and ran a singlet.
structure: oxygen.xyz
basis: SZV-GTH
xc: LDA
cutoff: 60 Ry
atomic_grids: true
electronic_temperature: 3000 K
scf: {history: 3} # keeps the checkpoint small
task: md
md: {steps: 3}
