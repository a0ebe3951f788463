"""The experiments of the texts that jaxsar builds on, and the demo."""
