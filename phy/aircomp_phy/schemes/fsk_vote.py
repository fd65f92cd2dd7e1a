"""A majority vote by frequency-shift keying, which needs no CSI."""

from dataclasses import replace

import numpy as np

from aircomp_phy.interface import (
    DATA_SUBCARRIERS,
    Air,
    Complexes,
    Device,
    LinkSettings,
    Needs,
    Reals,
    phasor,
    power,
    reads,
)
from aircomp_phy.schemes.votes import Vote

_AGAINST, _FOR = np.argsort(DATA_SUBCARRIERS).reshape(-1, 2).T
"""The indices of an OFDM symbol's data subcarriers, as pairs of neighbours in frequency, which fade alike."""


@reads("repeats")
class FSKVote(Vote):
    """A majority vote on the values' signs by frequency-shift keying, which needs no CSI.

    Each value has two subcarriers, one for each sign. A device sends a random QPSK symbol of power 2 on the subcarrier
    for its sign. The server takes the sign of the difference of the two energies, summed over the repeats and antennas.
    Şahin, arXiv:2209.09954.
    """

    values_per_point = 0.5
    shared_preamble = True
    uses_antennas = True

    def declare_needs(self, settings: LinkSettings) -> Needs:
        return replace(super().declare_needs(settings), power_control=True)

    def send(self, values: Reals, device: Device) -> Complexes:
        quarter_turns = np.floor(4 * device.uniform(values.shape[1])) + 0.5
        tones = (np.float32(np.sqrt(2)) * phasor(np.pi / 2 * quarter_turns)).reshape(device.frames, -1, len(_FOR))
        votes = values.reshape(tones.shape)
        points = np.empty((*tones.shape[:2], len(DATA_SUBCARRIERS)), np.complex64)
        points[..., _FOR], points[..., _AGAINST] = tones * (votes > 0), tones * (votes < 0)
        return device.modulate(points.reshape(device.frames, -1))

    def receive(self, air: Air) -> Reals:
        shape = (air.frames, -1, air.trigger.symbols, len(DATA_SUBCARRIERS))
        energies = np.sum([power(air.points()).reshape(shape).sum(axis=1) for _ in range(air.repeats)], axis=0)
        return self.step((energies[..., _FOR] - energies[..., _AGAINST]).reshape(air.frames, -1), air)
