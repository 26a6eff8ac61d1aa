"""The cell, neighbours, basis sets and pseudopotentials."""
