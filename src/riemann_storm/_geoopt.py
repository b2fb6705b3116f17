"""geoopt, imported without the TorchScript deprecation warnings that it raises."""

import warnings

with warnings.catch_warnings():
    warnings.filterwarnings("ignore", message=r".*torch\.jit\.")
    import geoopt

__all__ = ["geoopt"]
