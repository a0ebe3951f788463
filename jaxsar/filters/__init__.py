"""Kalman filters and smoothers for any state-space model."""
