# A piece of DNA: the adenine-thymine pair, isolated, with a dispersion correction.
structure: structures/base-pair.xyz
dispersion: d3bj
properties: [mulliken]
