"""Fit a tracker, so that its forecasts come true."""
