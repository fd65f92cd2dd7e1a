"""Takes the images and labels out of a batch of CIFAR-10's Python version, without running the pickle.

`pickletools.genops` only lists a pickle's instructions: it imports nothing, calls nothing and builds no object.
"""

import pickletools

import numpy as np


def as_records(pickled: bytes, record: np.dtype, count: int) -> bytes:
    """Convert a pickled batch to the binary version's format: ``count`` records of a label and an image.

    The images are the pickle's one long string, and the labels are the integers that follow the key ``labels``. Raises
    ValueError if the pickle holds no such batch.
    """
    records = np.zeros(count, record)
    pixels, labels, key = b"", bytearray(), b""
    for instruction, argument, _ in pickletools.genops(pickled):
        if isinstance(argument, str | bytes | bytearray):
            key = argument.encode("latin-1") if isinstance(argument, str) else bytes(argument)  # Python 2 had no bytes
            pixels = max(pixels, key, key=len)
        elif key == b"labels" and instruction.name == "BININT1":
            labels.append(argument)  # type: ignore[arg-type]
    records["image"] = np.frombuffer(pixels, np.uint8).reshape(records["image"].shape)
    records["label"] = np.frombuffer(labels, np.uint8).reshape(count)
    return records.tobytes()
