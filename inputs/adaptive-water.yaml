# 256 waters in the adaptive basis, which pays from about this size on. Raise `repeat` for more.
structure: structures/liquid-water.xyz
repeat: [2, 2, 2]
adaptive_basis: true
