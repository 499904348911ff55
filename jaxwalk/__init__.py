"""Random walks that are equivalent to anisotropic diffusion, on JAX.

A lattice and a tensor give a chain. `solve` applies it to a density, `walk` to particles.
"""

import lazy_loader as _lazy_loader

# The names are listed in __init__.pyi and load on first use, so `jaxwalk --help` needs no JAX.
__getattr__, __dir__, __all__ = _lazy_loader.attach_stub(__name__, __file__)
__version__ = "0.3.0"
