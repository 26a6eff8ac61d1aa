# A polar slab, which that release did not correct.
structure: slab.xyz
basis: SZV-MOLOPT-SR-GTH
xc: LDA
cutoff: 40 Ry
electronic_temperature: 3000 K
scf: {history: 3} # keeps the checkpoint small
task: relax
relax: {fmax: 0.0001 eV/Ang, max_steps: 2}
