"""Atomic grids: what is sharp near each nucleus, kept off the mesh. See docs/theory.md."""
