"""Ways to advance a cloth in time, and their linear solves."""
