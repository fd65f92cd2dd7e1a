"""Linear algebra that is safe while Flower's simulation starts."""

from contextlib import AbstractContextManager

from threadpoolctl import threadpool_limits


def one_blas_thread() -> AbstractContextManager[object]:
    """Flower starts Ray while the ServerApp already runs, and Ray forks. A fork ends OpenBLAS's threads, so a call that
    was waiting for them would never return. The link has threads of its own, and loses nothing by this.
    """
    return threadpool_limits(1, user_api="blas")
