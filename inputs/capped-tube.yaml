# Relax a short boron nitride tube whose ends are capped with hydrogen, with PEXSI.
structure: structures/capped-tube.xyz
basis: SZ
xc: LDA
solver: pexsi
task: relax
relax: {fmax: 0.04 eV/Ang, optimizer: lbfgs}
