"""Analog AirComp with truncated channel inversion."""

import numpy as np

from aircomp_phy.interface import Air, Complexes, Device, Reals, Scheme, SettingError, phasor, power, reads


def threshold(side: Device | Air) -> float:
    """The power gain below which a device is silent. ``cutoff`` gives it as a share of the channel's mean gain."""
    return side.settings.cutoff * (side.mean_gain() or 1.0)


def arriving_power(side: Device | Air) -> tuple[float, float]:
    """The power at which a device arrives if it spends its budget in the long run, and the share that it sends.

    On Rayleigh fading they are 1 / E1(cutoff) and exp(-cutoff).
    """
    typical_gains = side.typical_gains()
    used = typical_gains[np.searchsorted(typical_gains, np.float32(threshold(side))) :]
    if not len(used):
        raise SettingError(f"cutoff={side.settings.cutoff:g} silences every subcarrier of this channel")
    return len(typical_gains) / float(np.reciprocal(used).sum(dtype=np.float64)), len(used) / len(typical_gains)


@reads("repeats", "cutoff", "estimator", "residual-timing")
class Inversion(Scheme):
    """A device sends ``sqrt(rho) x / h`` on each subcarrier, and nothing where ``|h|^2`` is below `threshold`.

    The server takes out the phase that the shared preamble and pilots show, averages the repeats, and scales the
    result for the least squared error. Zhu, Wang and Huang, arXiv:1812.11494.
    """

    shared_preamble = True
    precodes = True

    def send(self, values: Reals, device: Device) -> Complexes:
        return self.invert((values / device.scale).view(np.complex64), device)

    def receive(self, air: Air) -> Reals:
        rho, share = arriving_power(air)
        # A device's gain, as a mean over the repeats, has the mean `share` and this mean square.
        square = share**2 + share * (1 - share) / air.repeats
        factor = np.sqrt(rho) * share / (rho * square + air.noise_power / (air.devices * air.repeats))
        return self.gather(air) * np.float32(factor * air.scale)

    def invert(self, points: Complexes, device: Device) -> Complexes:
        """The frames of these points, precoded."""
        cutoff, channel = threshold(device), device.channel()
        rho, gains = arriving_power(device)[0], power(channel)
        return device.modulate(points, np.sqrt(rho) * (gains >= cutoff) * channel.conj() / np.maximum(gains, cutoff))

    def gather(self, air: Air) -> Reals:
        """The mean over the repeats of what arrived on I and Q."""
        total = np.zeros((air.frames, air.trigger.points), np.complex64)
        for _ in range(air.repeats):
            seen = air.observe()
            total += seen.y * phasor(-np.angle(seen.h[0]))
        return total.view(np.float32) / air.repeats
