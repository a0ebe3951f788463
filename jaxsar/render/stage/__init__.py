"""A virtual stage, drawn with NumPy so that it needs no OpenGL."""
