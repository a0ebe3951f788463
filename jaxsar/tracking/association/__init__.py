"""Tell which measured point is which marker."""
