"""Forecast markers from their past: a network that was trained on simulations, and a regression that learns online."""
