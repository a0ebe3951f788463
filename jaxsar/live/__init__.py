"""Sockets, clocks and threads around the tracker: sources, outputs and servers that stand in for hardware."""
