"""Measure falls and oscillations."""
