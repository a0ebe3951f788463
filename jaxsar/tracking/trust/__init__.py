"""How far each reading is trusted: the tests on a frame, and the one verdict that all later stages follow."""
