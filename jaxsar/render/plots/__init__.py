"""Figures, animations, overlays and the report."""
