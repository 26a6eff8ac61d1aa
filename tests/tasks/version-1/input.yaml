# The folders here are this job as commit e1506c5 wrote it: --set solver=NAME -o NAME. Never remake them.
format_version: 1
atoms: |
  Si 0.03 -0.02 0.01
  Si 1.36 1.36 1.36
cell: [[0, 2.715, 2.715], [2.715, 0, 2.715], [2.715, 2.715, 0]]
basis: SZV-MOLOPT-SR-GTH
xc: LDA
cutoff: 16 Ry
task: md
md: {steps: 3, timestep: 2 fs}
