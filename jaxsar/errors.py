"""The errors that jaxsar raises on purpose."""


class InputError(ValueError):
    """A file, a flag or an argument cannot be used. The message names the cause and the remedy."""
