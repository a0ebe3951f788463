"""Takes, model files and configs on disk."""
