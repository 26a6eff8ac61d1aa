"""Results, trajectories, checkpoints, progress and pictures."""
