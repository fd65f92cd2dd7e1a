"""One device: a Flower SuperNode that says which device it is, proves it with its key, and stays small."""

import gc
import sys
from pathlib import Path

from flwr.supernode.cli import flower_supernode

from ..offline import LOOPBACK, free_port
from . import keys
from .executor import start_executor
from .memory import keep_trimming


def serve(device: int, identity: Path, link: str) -> None:
    """Join the SuperLink at the address ``link`` and train when asked, until the process is stopped."""
    if device < 0:
        raise ValueError(f"the device's number must be 0 or more, not {device}")
    for path in (identity / keys.PRIVATE_KEY, identity / keys.AUTHORITY):
        if not path.is_file():
            raise ValueError(f"{path} is missing; see docs/deployment.md for a device's identity folder")
    port = free_port()
    sys.argv = [
        "flower-supernode",
        f"--superlink={link}",
        f"--root-certificates={identity / keys.AUTHORITY}",
        f"--auth-supernode-private-key={identity / keys.PRIVATE_KEY}",
        f"--node-config=device={device}",
        "--isolation=process",
        f"--host={LOOPBACK}",
        f"--port={port}",
    ]
    gc.freeze()  # or each process's collections would copy the pages that they share
    start_executor(f"{LOOPBACK}:{port}")
    keep_trimming()
    flower_supernode()
