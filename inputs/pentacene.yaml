# A molecular crystal, idealised. `solver` is left at auto, and kspy says what it chose and why.
structure: structures/pentacene.xyz
basis: {C: DZVP-MOLOPT-SR-GTH, H: SZV-MOLOPT-SR-GTH}
dispersion: d3bj
properties: [gap]
