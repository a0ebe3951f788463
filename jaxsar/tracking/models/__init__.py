"""How the markers move and what noise they have, as the tracker's filter sees it."""
