"""Follow cards, tags and other known objects in pictures."""
