"""Follow a cloth from its markers, and forecast where it will be."""
