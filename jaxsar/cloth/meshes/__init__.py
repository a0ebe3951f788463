"""Which nodes are joined to which, and the checks and repairs that a mesh needs."""
