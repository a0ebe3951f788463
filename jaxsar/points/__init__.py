"""Smooth, fill and forecast markers one by one, with no model of what they are stuck to."""
