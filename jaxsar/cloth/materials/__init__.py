"""How a cloth resists being stretched and bent."""
