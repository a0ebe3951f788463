"""A simulation in 3-D, as a page or as a video."""
