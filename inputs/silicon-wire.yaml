# A silicon nanowire along [110], capped with hydrogen, by the Fermi operator expansion.
# The cell has vacuum around the wire; raise the first number of `repeat` for a longer one.
structure: structures/silicon-wire.xyz
repeat: [2, 1, 1]
basis: SZ
xc: LDA
solver: foe
