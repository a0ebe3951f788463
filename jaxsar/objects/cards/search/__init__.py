"""Find the outlines of cards in one picture."""
