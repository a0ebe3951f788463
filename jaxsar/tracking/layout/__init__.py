"""Work out from a take how its markers lie: the grid, the held markers and the up axis."""
