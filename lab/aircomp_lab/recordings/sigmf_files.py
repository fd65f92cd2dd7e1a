"""SigMF files whose metadata holds a trigger. The trigger's own ``format`` is the recording's version."""

import dataclasses
import json
import warnings
from collections.abc import Callable, Iterable
from pathlib import Path

import numpy as np
import sigmf
from sigmf.sigmffile import get_sigmf_filenames

from aircomp_phy import Trigger
from aircomp_phy.frame.ofdm import SAMPLE_RATE_HZ
from aircomp_phy.support.arrays import Complexes

DATATYPES: dict[str, np.dtype] = {
    "cf32_le": np.dtype("<f4"),
    "ci16_le": np.dtype("<i2"),
    "ci8": np.dtype("i1"),
}

_REQUIRED: dict[str, list] = {
    "core:sample_rate": [SAMPLE_RATE_HZ],
    "core:datatype": [*DATATYPES],
    "core:num_channels": [1],
}
_TRIGGER, _SLOT = "aircomp:trigger", "aircomp:slot"
_EXTENSION = {"name": "aircomp", "version": "1.0.0", "optional": True}


def companion(name: Path, suffix: str) -> Path:
    """The file with this suffix beside a recording, which may be named with or without its own."""
    return Path(f"{get_sigmf_filenames(name)['base_fn']}{suffix}")


def write_recording(
    name: Path, chunks: Callable[[], Iterable[Complexes]], datatype: str, trigger: Trigger, slot: int | None
) -> None:
    """Write one device's samples, or with no slot the server's. Integers take two passes, to reach full scale."""
    stored, data = DATATYPES[datatype], companion(name, ".sigmf-data")
    scale = 1.0
    if stored.kind == "i":
        scale = np.iinfo(stored).max / max(float(np.abs(chunk.view(np.float32)).max()) for chunk in chunks())
    with data.open("xb") as file:
        for chunk in chunks():
            parts = chunk.view(np.float32) * scale
            file.write((np.rint(parts) if stored.kind == "i" else parts).astype(stored).tobytes())
    fields = {
        "core:datatype": datatype,
        "core:sample_rate": SAMPLE_RATE_HZ,
        "core:recorder": "flwr-aircomp",
        "core:description": "Emulated samples at the server" if slot is None else f"The frames of slot {slot}",
        "core:extensions": [_EXTENSION],
        _TRIGGER: json.loads(trigger.to_json()),
        **({} if slot is None else {_SLOT: slot}),
    }
    recording = sigmf.SigMFFile(data_file=data, global_info=fields, skip_checksum=True)
    recording.add_capture(0)
    recording.tofile(companion(name, ".sigmf-meta"))


class Recording:
    """A recording of complex samples at 20 MS/s, opened for reading in chunks."""

    def __init__(self, name: Path) -> None:
        self.name = name
        if not any(companion(name, suffix).is_file() for suffix in (".sigmf-meta", ".sigmf")):
            raise ValueError(f"there is no SigMF recording {companion(name, '.sigmf-meta')}")
        try:
            with warnings.catch_warnings(action="ignore"):  # A last sample that is cut off is no error here.
                self._file = sigmf.fromfile(name, skip_checksum=True)
        except Exception as error:  # The library lets whatever a damaged file causes through.
            raise ValueError(f"{name} is not a readable SigMF recording: {error}") from None
        for key, allowed in _REQUIRED.items():
            if (found := self._file.get_global_field(key)) not in allowed:
                raise ValueError(f"{name} has {key} {found}, but it must be {' or '.join(map(str, allowed))}")
        if self._file.data_file is None and self._file.data_buffer is None:
            raise ValueError(f"{companion(name, '.sigmf-data')} is missing")

    def __len__(self) -> int:
        return int(self._file.sample_count)

    def read(self, start: int, stop: int) -> Complexes:
        """The samples from ``start`` up to ``stop``, with zeros for those outside the recording."""
        first, last = max(start, 0), min(stop, len(self))
        samples = self._file.read_samples(first, last - first)
        if not np.isfinite(samples).all():
            raise ValueError(f"{self.name} holds NaN or infinity between samples {first} and {last}")
        return np.pad(samples, (first - start, stop - last))

    def announced(self) -> Trigger:
        """The trigger that the devices answered."""
        fields = self._file.get_global_field(_TRIGGER)
        if fields is None:
            raise ValueError(f"{self.name} has no trigger ({_TRIGGER}); take one from a device's with --trigger-from")
        return Trigger.from_json(json.dumps(fields))

    def trigger(self) -> Trigger:
        """The trigger to decode with. In one device's recording, the other slots are silent."""
        trigger, slot = self.announced(), self._file.get_global_field(_SLOT)
        if slot is None:
            return trigger
        if slot not in range(trigger.slots):
            raise ValueError(f"{self.name} has {_SLOT} {slot!r}, but its trigger has {trigger.slots} slots")
        return dataclasses.replace(trigger, silent=(1 << trigger.slots) - 1 - (1 << int(slot)))
