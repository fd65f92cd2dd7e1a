"""Vector operations for numba kernels, as portable LLVM types.

LLVM maps each 512-bit operation to whatever the processor has: one AVX-512 instruction, two of AVX2 or four of
NEON. Nothing here checks bounds.

numba's cache watches only the file of the cached function. After a change to anything that a kernel in another
file uses, delete the ``__pycache__`` folders.
"""

from ._glue import Vector

__all__ = ["Vector"]
