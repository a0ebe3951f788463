"""What every package shares: errors, numerics, origins, loops, and the tricks for each kind of device."""
