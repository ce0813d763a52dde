"""What other packages of lab_driver need from this one, and users do not. See the .pyi file."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__package__, __file__)
