"""NatNet and RTTrPM, as pure functions between bytes and data."""
