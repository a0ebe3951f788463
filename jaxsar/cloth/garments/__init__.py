"""A garment's own mesh, as the surface between its markers."""
