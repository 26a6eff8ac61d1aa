"""The self-consistent loop, its first guess, mixing and extrapolation."""
