"""What `cs2cf`, `omm` and `ucg` have in common: a subspace that is refined until P is accurate."""
