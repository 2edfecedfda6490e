"""Partially observable restless bandits for Gymnasium, scored against a proven upper bound."""

import lazy_loader as _lazy_loader

from .envs.registration import register_envs as _register_envs

__version__ = "0.3.0"

# The names in `__init__.pyi` load on first use, so stepping an env pays for no solver or reader.
__getattr__, __dir__, __all__ = _lazy_loader.attach_stub(__name__, __file__)

_register_envs()
