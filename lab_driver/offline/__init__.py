"""Jobs on stored data, which need no bench: analysing, counting time tags and exporting."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
