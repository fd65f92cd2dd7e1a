"""Who trains: asking the scheduler, and sounding the devices for it."""

import dataclasses
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np

from ..access.overhead import sounding_seconds
from ..catalogue import SCHEDULERS
from ..report import LinkReport
from ..settings import LinkSettings
from ..support.arrays import Complexes, Integers, Reals, power
from ..support.errors import SettingError, blaming
from ..support.reading import watched
from ..support.seeds import Stream
from ..uplink.uplink import Uplink
from .ledger import Account
from .server import Server


@dataclass(frozen=True, kw_only=True)
class ScheduleRequest:
    """What a scheduler chooses from. A scheduler is any ``scheduler(request)`` that returns indices into ``devices``.

    Each array has an entry for each of ``devices``.
    """

    round: int
    """Counted from 1."""
    devices: tuple[int, ...]
    """The ids of those that are online, in a random order."""
    count: int
    """The most that may be chosen."""
    rounds: Integers
    """In how many rounds each has sent."""
    last_round: Integers
    """The latest of those, or 0."""
    energy: Reals
    """What each has spent, in seconds of its nominal power."""
    served: Reals
    """The sum of its `rates` over the rounds for which it was sounded and chosen."""
    noise_power: float
    settings: LinkSettings
    rng: np.random.Generator
    """Its numbers follow from the seed and the round."""
    _sound: Callable[[], Complexes] = field(repr=False)

    def csi(self) -> Complexes:
        """``(devices, antennas, 52)`` noisy estimates from before the training. The first call costs a sounding."""
        return self._sound()

    def rates(self) -> Reals:
        """``log2(1 + SNR)`` from `csi`, with the antennas combined, as a mean over the subcarriers."""
        return np.log2(1 + power(self.csi()).sum(axis=1, dtype=np.float64) / self.noise_power).mean(axis=-1)


def schedule(server: Server, number: int, online: Sequence[int], count: int) -> list[int]:
    """The devices that train in a round, among those that are ``online``, which come in a random order."""
    settings, ledger, estimates = server.link.settings, server.ledger, list[Complexes]()
    if not (count := min(count, len(online))):
        return []
    uplink = Uplink(settings, server.link, devices=server.per_round or count, values=1)

    def sound() -> Complexes:
        if not estimates:
            seconds = ledger.start_of(number, settings.round_gap_seconds) - settings.round_gap_seconds
            estimates.append(uplink.sound(online, server.seed_of(number), seconds))
        return estimates[0].copy()

    accounts = [dataclasses.asdict(ledger.accounts.get(device, Account())) for device in online]
    history = {key: np.array([each[key] for each in accounts]) for key in ("rounds", "last_round", "energy", "served")}
    request = ScheduleRequest(
        round=number,
        devices=tuple(online),
        count=count,
        **history,
        noise_power=uplink.noise_power,
        settings=watched(settings),
        rng=np.random.default_rng(np.random.SeedSequence(server.seed_of(number), spawn_key=(Stream.SCHEDULER,))),
        _sound=sound,
    )
    scheduler = settings.called_part("scheduler", SCHEDULERS)
    with blaming("scheduler", settings.scheduler):
        chosen = _checked(scheduler(request), count, len(online))
    server.scheduling = LinkReport()
    if estimates:
        for index, rate in zip(chosen, request.rates()[chosen].tolist(), strict=True):
            ledger.accounts[online[index]].served += rate
        seconds = sounding_seconds(len(online)) * (not server.link.needs.exact)
        server.scheduling = LinkReport(soundings=len(online), overhead_seconds=seconds)
    return [online[index] for index in chosen]


def _checked(answer: object, count: int, online: int) -> list[int]:
    chosen = np.asarray(answer)
    if chosen.ndim != 1 or chosen.dtype.kind not in "iu" or not 1 <= len(chosen) <= count:
        raise SettingError(f"it must return 1 to {count} indices into request.devices, not {answer!r:.60}")
    if len(set(chosen.tolist()) & set(range(online))) < len(chosen):
        raise SettingError(f"it must return different indices from 0 to {online - 1}, not ids: {answer!r:.60}")
    return list(chosen.tolist())
