"""Takes the images and labels out of a batch of CIFAR-10's Python version, without running the pickle.

`pickletools.genops` only lists a pickle's instructions: it imports nothing, calls nothing and builds no object.
"""

import pickletools

import numpy as np


def as_records(pickled: bytes, record: np.dtype, count: int) -> bytes:
    """The batch as the binary version has it: ``count`` records of a label and an image. ValueError if it is none.

    The images are the pickle's one long string, and the labels are the integers that follow the key ``labels``.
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
