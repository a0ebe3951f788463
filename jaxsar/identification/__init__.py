"""Find a cloth's physical parameters, their uncertainty, and the best places for its markers."""
