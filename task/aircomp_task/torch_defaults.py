"""Holds torch's process-wide settings at their defaults while a task works, whatever the user has set."""

import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from typing import Any

import torch

from .processor import find_processor


@contextmanager
def standard_torch(threads: int = 0) -> Iterator[None]:
    """Within this context, torch has its default settings, and uses ``threads`` threads unless that is 0.

    Afterwards the user's settings are restored, including any that were changed within the context.
    """
    on_gpu = find_processor().is_gpu
    with ExitStack() as stack:
        hold = partial(_hold, stack)
        stack.enter_context(torch.inference_mode(False))
        stack.enter_context(torch.enable_grad())
        if not _makes_tensors_on_the_cpu():  # this context slows every operation
            stack.enter_context(torch.device("cpu"))
        hold(torch.get_num_threads, torch.set_num_threads, threads or torch.get_num_threads())
        hold(torch.get_default_dtype, torch.set_default_dtype, torch.float32)
        hold(_anomaly_mode, lambda mode: torch.set_anomaly_enabled(*mode), (False, True))
        hold(_flushes_denormals, torch.set_flush_denormal, False)
        # Only a GPU needs the user's request for deterministic algorithms. If torch lacks one, it must only warn.
        wanted = on_gpu and torch.are_deterministic_algorithms_enabled()
        hold(_determinism, _set_determinism, (wanted, wanted))
        for device in ("cpu", "cuda"):
            hold(partial(torch.is_autocast_enabled, device), partial(torch.set_autocast_enabled, device), False)
        _hold_attribute(stack, torch.backends.mkldnn, "enabled", True)
        if on_gpu:
            _hold_attribute(stack, torch.backends.cudnn, "benchmark", False)
            _hold_attribute(stack, torch.backends.cudnn, "deterministic", True)
        _hold_full_precision(stack)
        yield


def _hold(stack: ExitStack, get: Callable[[], Any], put: Callable[[Any], object], value: object) -> None:
    """Set ``value`` until ``stack`` closes. A setting is written only if it differs, since some setters are slow."""

    def settle(wanted: object) -> None:
        if get() != wanted:
            put(wanted)

    stack.callback(settle, get())
    settle(value)


def _hold_attribute(stack: ExitStack, owner: object, name: str, value: object) -> None:
    _hold(stack, partial(getattr, owner, name), partial(setattr, owner, name), value)


def _hold_full_precision(stack: ExitStack) -> None:
    """Hold float32 operations at full precision until ``stack`` closes.

    Newer versions of torch have a second API for reduced precision, and reject the first API once the two are mixed.
    """
    with suppress(RuntimeError):
        before = torch.get_float32_matmul_precision()
        if before != "highest":
            stack.callback(torch.set_float32_matmul_precision, before)
            torch.set_float32_matmul_precision("highest")
    mkldnn = torch.backends.mkldnn
    operations = [getattr(mkldnn, name, None) for name in ("matmul", "conv", "rnn")]
    for level in (torch.backends, mkldnn, *operations, torch.backends.cuda.matmul):  # each inherits from the first
        if precision := getattr(level, "fp32_precision", None):
            _hold_attribute(stack, level, "fp32_precision", "ieee" if precision == "ieee" else "none")


def _makes_tensors_on_the_cpu() -> bool:
    try:
        return torch.empty(0).is_cpu
    except (RuntimeError, AssertionError):  # the default is a GPU that this machine lacks
        return False


def _anomaly_mode() -> tuple[bool, bool]:
    return torch.is_anomaly_enabled(), torch.is_anomaly_check_nan_enabled()


def _flushes_denormals() -> bool:
    """Whether denormals are flushed to zero. torch has no getter, but the CPU's flag also affects Python's floats."""
    return sys.float_info.min / 2 == 0


def _determinism() -> tuple[bool, bool]:
    return torch.are_deterministic_algorithms_enabled(), torch.is_deterministic_algorithms_warn_only_enabled()


def _set_determinism(mode: tuple[bool, bool]) -> None:
    torch.use_deterministic_algorithms(mode[0], warn_only=mode[1])
