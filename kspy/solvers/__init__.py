"""From H and S to the density matrix."""
