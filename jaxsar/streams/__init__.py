"""Live sources, their wire formats, recorders, replays and OSC."""
