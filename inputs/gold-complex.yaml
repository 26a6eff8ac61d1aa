# A metal complex in water: the ion AuCl4-. A charged cell gets a neutralising background.
structure: structures/gold-complex.xyz
charge: -1
solver: ucg
