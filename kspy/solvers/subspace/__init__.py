"""What `cs2cf`, `omm` and `ucg` share: a subspace that is refined until P is accurate."""
