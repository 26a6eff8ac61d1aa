"""Single points, relaxation and dynamics."""
