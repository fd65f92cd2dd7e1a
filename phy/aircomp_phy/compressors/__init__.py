"""The built-in compressors, to derive from. They use only `aircomp_phy.interface`."""

from .random_k import RandomK
from .rotate import Rotate

__all__ = ["RandomK", "Rotate"]
