"""XLA's options for a `jit` of your own that calls jaxsar."""

from jaxsar.core.backend import compiler_options

__all__ = ["compiler_options"]
