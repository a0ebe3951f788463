"""A cloth's shape in space, from the pixels at which cameras see points of it."""
