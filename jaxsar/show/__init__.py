"""A whole show: several cloths and projectors, and the operator's controls."""
