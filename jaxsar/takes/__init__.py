"""Recorded markers, and single frames of them."""
