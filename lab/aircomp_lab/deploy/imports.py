"""Which modules a device loads. Forty devices pay for each of them forty times."""

import importlib
import sys
import types

_OPTIONAL = ("httpx._main", "websockets", "watchfiles")
"""Modules for a command line, WebSockets and a reloader, which httpx and uvicorn can do without."""
_SQL_STORE = "flwr.supercore.object_store.sql_object_store"
"""This module imports SQLAlchemy and Alembic, although a SuperNode always keeps its objects in memory."""
_LATE = (
    "flwr.supernode.main",
    "flwr.supernode.cli",
    "httpcore",
    "anyio._backends._asyncio",
    "uvicorn.lifespan.on",
    "uvicorn.loops.auto",
    "uvicorn.protocols.http.auto",
    "uvicorn.protocols.websockets.auto",
)
"""Flower and its libraries import these modules on first use. After the fork, that would copy shared pages."""


def import_supernode() -> None:
    """Import all that a SuperNode runs, and little else. Call this before anything imports Flower."""
    sql_store = types.ModuleType(_SQL_STORE)
    vars(sql_store).update(SqlObjectStore=None)
    left_out = {_SQL_STORE: sql_store} | dict.fromkeys(_OPTIONAL)
    sys.modules.update(left_out)  # type: ignore[arg-type]
    for name in _LATE:
        importlib.import_module(name)
    for name in left_out:  # a ClientApp may want them
        del sys.modules[name]
