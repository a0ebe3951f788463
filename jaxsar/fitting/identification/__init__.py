"""Identify a cloth, so that its free run follows a take."""
