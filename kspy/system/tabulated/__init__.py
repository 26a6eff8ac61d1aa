"""Pseudopotentials and orbitals that come as tables on a radial grid: UPF, psp8 and orb files."""
