# A piece of DNA: the adenine-thymine pair, isolated, with a dispersion correction.
structure: structures/base-pair.xyz
xc: BLYP
dispersion: d3bj
properties: [mulliken]
