"""Direct minimisation of the free energy over orbitals and occupations, for when mixing stalls."""
