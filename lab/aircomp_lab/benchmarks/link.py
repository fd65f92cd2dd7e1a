"""The link: each stage by itself, and a full-size round from quantiser to mean."""

import functools
from collections.abc import Callable, Iterator

import numpy as np

from aircomp_phy import LinkSettings, Trigger, Uplink, transmit
from aircomp_phy.frame import framing
from aircomp_phy.frame.transmitter import send_bits
from aircomp_phy.receiver import receive
from aircomp_phy.schemes.delivery import decode_frames
from aircomp_phy.support.chunks import Chunks
from aircomp_phy.support.seeds import Draws

from .timing import Figure, median_seconds, thread_counts

ROUND = Trigger(slots=2, values=1_263_854)
"""Two devices that send ShuffleNet V2's trainable parameters."""


def laplacian_updates(values: int) -> np.ndarray:
    """Two updates with a real one's shape: mostly small, and a few near the range."""
    return np.random.default_rng(0).laplace(0, 0.08, (2, values)).astype(np.float32)


def stages(frames: int) -> Iterator[Figure]:
    """Each stage's share of a full-size round, from ``frames`` of its frames."""
    settings, size = LinkSettings(), Chunks().frames
    count = -(-frames // size)
    ((medium, _),) = Uplink(settings, devices=2, values=1).media(0, range(2))
    trigger = medium.trigger
    values = laplacian_updates(count * size * trigger.values_per_frame).reshape(2, count, size, -1)
    steps: dict[str, Callable[[int], object]] = {
        "quantiser": lambda n: [framing.to_source_bits(own[n], trigger, Draws(0, np.arange(size))) for own in values],
        "transmitters": lambda n: {
            slot: send_bits(bits, trigger, slot) for slot, bits in enumerate(outputs["quantiser"][n])
        },
        "air": lambda n: medium.carry(outputs["transmitters"][n], n * size + np.arange(size))[0],
        "receiver": lambda n: receive(outputs["air"][n], trigger),
        "decoder": lambda n: decode_frames(outputs["receiver"][n], trigger, settings),
        "mean": lambda n: framing.to_total(outputs["decoder"][n].bits, trigger) / 2,
    }
    outputs: dict[str, list] = {}
    for name, step in steps.items():
        outputs[name] = [step(n) for n in range(count)]
        jobs = {
            threads: functools.partial(Chunks(threads, 1).each, functools.partial(_at_start, step), count)
            for threads in thread_counts()
        }
        for threads, spent in median_seconds(jobs, repeats=3).items():
            yield Figure(name, spent * ROUND.frames / (count * size), "s a round", threads)


def _at_start(step: Callable[[int], object], chunk: slice) -> None:
    step(chunk.start)


def whole_round() -> Iterator[Figure]:
    """Both devices' transmitters, the air, the receiver and RSJD, at the default settings."""
    updates = laplacian_updates(ROUND.values)
    uplink = Uplink(LinkSettings(), devices=2, values=ROUND.values)

    def cross() -> np.ndarray:
        sent = {place: transmit(update, *uplink.assignment(place)) for place, update in enumerate(updates)}
        return uplink.aggregate(sent, seed=0).total / 2

    spent, airtime = median_seconds({"link": cross}, repeats=3)["link"], ROUND.frames * ROUND.frame_seconds
    yield Figure("whole link", spent, "s a round", thread_counts()[-1])
    yield Figure("airtime", airtime, "s a round")
    yield Figure("whole link over airtime", spent / airtime, "times", thread_counts()[-1])
