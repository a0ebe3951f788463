"""Configs, and the scenarios that they describe."""
