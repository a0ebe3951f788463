"""Draw the show's picture, and try it on a virtual stage."""
