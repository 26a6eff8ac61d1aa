"""Basis sets that are optimised on demand, for any pseudopotential."""
