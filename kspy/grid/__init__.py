"""Meshes, FFTs, Poisson's equation, and the collocate and integrate kernels."""
