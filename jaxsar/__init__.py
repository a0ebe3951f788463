"""Differentiable cloth simulation, tracking and forecasting in JAX. `__init__.pyi` lists the public names."""

import lazy_loader

# Names load on first use, so that `jaxsar --help` needs no JAX and the core needs no matplotlib.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
__version__ = "0.4.0"
