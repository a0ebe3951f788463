"""The searches, and the problems that they solve."""
