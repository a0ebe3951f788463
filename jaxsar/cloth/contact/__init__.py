"""Obstacles, friction and self-collision."""
