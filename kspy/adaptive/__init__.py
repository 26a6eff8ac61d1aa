"""The adaptive basis: a few functions for each atom, made of the full basis around it."""
