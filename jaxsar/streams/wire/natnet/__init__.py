"""OptiTrack's NatNet protocol, from 2.5 on, as pure functions between bytes and data."""
