"""Which processor trains: the GPU if torch can use one, and otherwise the CPU, with the reason."""

import os
from dataclasses import dataclass
from functools import cache

import torch


@dataclass(frozen=True)
class Processor:
    """The processor that trains. ``device`` is torch's device string, and ``name`` is "cpu" or the GPU's name."""

    device: str = "cpu"
    name: str = "cpu"
    why_no_gpu: str = ""

    @property
    def is_gpu(self) -> bool:
        return self.device != "cpu"


@cache
def find_processor() -> Processor:
    """Return the processor that trains. The result is cached for the life of the process, as torch's GPU check is."""
    if not torch.cuda.is_available():
        return Processor(why_no_gpu=_why_torch_sees_none())
    try:
        torch.ones(1, device="cuda").add_(1).item()  # torch also lists a GPU that it has no code for
    except (RuntimeError, AssertionError) as error:
        cause = str(error).partition("\n")[0]
        if "out of memory" in cause:  # this may be temporary, and must not move just one worker to the CPU
            raise
        return Processor(why_no_gpu=f"torch sees a GPU but cannot compute on it: {cause}")
    return Processor("cuda", torch.cuda.get_device_name())


def _why_torch_sees_none() -> str:
    if torch.backends.mps.is_available():
        return "Apple's GPUs are not supported"
    if not torch.backends.cuda.is_built():
        return f"torch {torch.__version__} is built without CUDA"
    if (visible := os.environ.get("CUDA_VISIBLE_DEVICES")) is not None:
        return f'torch sees no GPU with CUDA_VISIBLE_DEVICES="{visible}"'
    return f"torch finds no GPU whose driver supports CUDA {torch.version.cuda}"
