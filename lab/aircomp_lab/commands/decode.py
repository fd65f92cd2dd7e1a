"""``aircomp decode``: find the frames in a SigMF recording, and decode their sums."""

import argparse
import os
from typing import Any

import numpy as np
from tqdm import tqdm

from aircomp_phy import LinkSettings, SettingError
from aircomp_phy.decoders.choice import decoder_for

from ..flags import add_setting_flags, given_settings
from ..recordings.arrays import read_table
from ..recordings.decode import decode_recording
from ..recordings.sigmf_files import Recording, companion
from ..typed import users_path

_FORMAT = 1
_RECEIVER = ("estimator", "decoder", "states", "margin")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("recording", type=users_path, help="A SigMF recording at 20 MS/s: cf32_le, ci16_le or ci8.")
    parser.add_argument("--trigger-from", type=users_path, metavar="RECORDING", help="Take the trigger from this one.")
    parser.add_argument("--truth", type=users_path, metavar="FILE.npy", help="The true sums, to count errors.")
    parser.add_argument("--out", type=users_path, metavar="FILE.npz", help="Default: NAME.sums.npz, beside it.")
    add_setting_flags(parser, LinkSettings, _RECEIVER)


def execute(arguments: argparse.Namespace) -> int:
    """Decode, save and report. The status is 1 where no whole frame was found."""
    recording = Recording(arguments.recording)
    other = arguments.trigger_from
    trigger = Recording(other).announced() if other else recording.trigger()
    if trigger.analog:
        raise ValueError("the trigger announces analog frames, which hold no bits to decode")
    given = given_settings(arguments)
    settings = LinkSettings.from_config(given)
    if others := given.keys() - set(_RECEIVER):
        raise SettingError(f"{min(others)} is no setting of the receiver; the format comes from the trigger")
    if settings.estimator == "genie":
        raise SettingError("estimator genie needs the true channels, which no recording has")
    decoder_for(settings, trigger)
    truth = read_table(arguments.truth) if arguments.truth else None
    out = arguments.out or companion(recording.name, ".sums.npz")
    if out.exists() or not os.access(out.parent, os.W_OK):
        raise ValueError(f"{out} {'exists already' if out.exists() else 'cannot be written'}; choose another --out")

    with tqdm(total=len(recording), unit="sample", unit_scale=True, leave=False, disable=None) as bar:
        found = decode_recording(recording, trigger, settings, bar.update)
    for start in found.cut_off:
        print(f"The frame at sample {start} is cut off by the end of the recording, and was left out")
    if not found.frames:
        print(f"Found no whole frame in {len(recording)} samples")
        return 1
    arrays: dict[str, Any] = {"format": _FORMAT, **found.frames}
    with out.open("xb") as file:
        np.savez_compressed(file, **arrays)
    sums = found.frames["sums"]
    print(f"Found {len(sums)} frames of the trigger's {trigger.frames}; {found.frames['failed'].sum()} failed a check")
    if truth is not None and truth.shape == sums.shape:
        print(f"SUM BER {np.mean(sums != truth):.3g}")
    elif truth is not None:
        print(f"No SUM BER: the sums have shape {sums.shape}, and {arguments.truth} has {truth.shape}")
    print(f"Sums: {out.resolve()}")
    return 0
