"""Follow rigid objects with one camera."""
