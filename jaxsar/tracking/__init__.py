"""Trackers, their forecasts and the takes that they follow."""
