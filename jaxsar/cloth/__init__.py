"""Meshes, forces, integrators and their linear solves."""
