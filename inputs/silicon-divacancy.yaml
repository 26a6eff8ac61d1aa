# Relax a point defect, by unconstrained conjugate gradients.
structure: structures/silicon-divacancy.xyz
basis: SZV-MOLOPT-SR-GTH
xc: LDA
solver: {name: ucg, preconditioner: AprxHess}
fixed: [55-62]  # the eight atoms of the far corner; counted from 1
task: relax
kpoints: [1, 1, 1]  # keeps the example short; without it, kspy takes a converged mesh
