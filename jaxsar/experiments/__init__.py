"""Configs, sweeps, reproductions and the demo."""
