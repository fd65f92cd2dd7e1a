"""A round from top to bottom: the server's steps in `run_round`, and between them a device's in `answer`.

    schedule          the caller draws the devices, which train
    compress, report  a device prepares its update, and says how large it is
    plan              the server chooses ranges, weights, who sends, and what each is told
    weight and clip   a device scales its values into the ranges
    send              its scheme turns them into samples
    cross, receive    the samples meet in the air, and the scheme finds their sum
    expand            the sum becomes the mean, and that the next model
    remember          each side keeps what its scheme asks it to

`run_round` yields requests and is sent their replies, twice at most. Flower may carry them, or `local`.
"""

import dataclasses
import functools
import time
from collections.abc import Callable, Generator, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..frame.trigger import Trigger
from ..frame.waveform import sample_layout
from ..interface import Update
from ..interface.device import DeviceKnowledge
from ..report import LinkReport
from ..support.arrays import Arrays, Reals
from ..support.chunks import Chunks
from ..update.payload import Payload, layout_of, ties_in
from ..update.ranges import is_clipped, magnitudes, pooled
from ..uplink.link import Link
from ..uplink.planning import Briefing, Schedule, make_plan, plan_request
from ..uplink.returns import checked, named_arrays
from ..uplink.transmit import answer_trigger
from ..uplink.uplink import Crossing
from .control import control_seconds, model_broadcast_seconds
from .outcome import Average, Outcome, RoundReport, clipping_of, nmse_of, true_mean_of
from .protocol import EXACT, MAGNITUDES, PEAKS, REPORT, SIDE, STATE, Reply, Request, Step, bundle
from .replies import Answer, Replies, Requests, read_answer, sound_replies
from .server import Server
from .survey import NUMBER_BYTES, agreeing, survey_bytes

Steps = Generator[Requests, Replies, Outcome]


class UnsoundUpdateError(ValueError):
    """A device's trained model cannot be sent. The round goes on without it."""


@dataclass
class Trained:
    """A device's ``model`` after training on so many ``examples``. `answer` replaces its ``state``."""

    model: Arrays
    examples: float
    state: Arrays = field(default_factory=dict)


def run_round(server: Server, number: int, payload: Payload, devices: Sequence[int]) -> Steps:
    """The server's steps for the ``devices`` that were drawn. A device's position is its place among them."""
    round = _Round(server, number, payload, devices)
    if (
        server.surveys or server.link.awaits_reports
    ):  # otherwise there is nothing to wait for, and devices transmit at once
        yield from round.collect_reports()
        if not round.reports:
            return round.without_average()
    round.plan()
    yield from round.collect_signals()
    if not sum(round.weights):
        return round.without_average()
    crossing = round.cross_the_air()
    average = round.expand(crossing)
    yield from round.remember(crossing, average)
    return Outcome(round.measure(crossing, average), average)


class _Round:
    """What the server's steps hand on to each other. Answers are kept by their device's position."""

    def __init__(self, server: Server, number: int, payload: Payload, devices: Sequence[int]) -> None:
        self.server, self.link, self.payload, self.devices = server, server.link, payload, devices
        self.uplink = server.uplink(len(devices), payload)  # refuses, before any training, what the link cannot carry
        self.common, self.surveys, self.survey_bytes = server.request(Step.REPORT, number), server.surveys, 0
        self.reports, self.answers, self.dropped = dict[int, Answer](), dict[int, Answer](), dict[int, str]()

    def collect_reports(self) -> Generator[Requests, Replies, None]:
        """A survey also settles which arrays were trained, and the weights."""
        request = self.common.but(surveys=self.surveys)
        self.reports = yield from self._exchange(dict.fromkeys(range(len(self.devices)), request))
        if self.surveys and self.reports:
            self.survey_bytes, self.reports = survey_bytes(self.reports.values()), agreeing(self.reports, self.dropped)
            first = next(iter(self.reports.values()))
            self.payload, self.common = (
                first.payload,
                self.common.but(layout=first.reply.layout, ties=first.payload.ties),
            )
            self.uplink = self.server.uplink(len(self.devices), self.payload)
            self.server.ties = self.payload.ties
            self.server.most_examples = max(each.reply.examples for each in self.reports.values())

    def plan(self) -> None:
        """The scheme chooses who sends, and the ranges are chosen for those."""
        server, ready = self.server, list(self.reports or range(len(self.devices)))
        self.common = self.common.but(full_weight=server.full_weight)
        self.start = server.start_seconds(self.common.round, self.uplink)
        self.uplink = self.uplink.among(range(len(self.devices)))
        self.seats = self.uplink.seats(self.common.seed, ready, self.devices, self.start)
        self.frames, schedule = np.arange(self.uplink.assignment(0)[0].frames), Schedule(ready, ready)
        weights = {position: self.common.weight(each.reply.examples) for position, each in self.reports.items()}
        reports = {position: each.report for position, each in self.reports.items()}
        briefing = Briefing(self.common.round, weights, reports, server.state)
        if self.link.plans and not self.link.needs.burst_frames:
            with self.link.blamed():
                schedule = make_plan(self.link, briefing, self.seats, self.frames)
        self.briefing = dataclasses.replace(briefing, schedule=schedule)
        if (chosen := schedule.senders or ready) != ready:
            self.uplink = self.uplink.among(chosen, keeps_channels=True)
        if self.surveys:
            levels = [(self.reports[position].magnitudes, weights[position]) for position in chosen]
            self.common = self.common.but(ranges=server.surveyed_ranges(self.payload, levels))
        else:
            own_factor = server.range_rule.own_factor(self.payload, self.uplink.assignment(chosen[0])[0])
            self.common = self.common.but(ranges=server.range_rule.ranges(self.payload), own_factor=own_factor)

    def collect_signals(self) -> Generator[Requests, Replies, None]:
        """Each sender gets its trigger and its part of the plan, and each other device is told to rest."""
        schedule = self.briefing.schedule
        requests = dict.fromkeys(schedule.positions, self.common.but(step=Step.REST))
        for position in schedule.senders:
            trigger, slot = self.uplink.assignment(position)
            announced, told = dataclasses.replace(trigger, _link=None).to_json(), schedule.for_device(position)
            requests[position] = self.common.but(step=Step.TRANSMIT, trigger=announced, slot=slot, arrays=told)
        self.answers = yield from self._exchange(requests)
        self.server.observe(self.payload, self.answers.values())
        self.senders = {position: each for position, each in self.answers.items() if each.signal}
        self.weights = [each.weight for each in self.senders.values()]

    def cross_the_air(self) -> Crossing:
        """The emulator adds the signals, and the scheme receives them."""
        self.briefing = dataclasses.replace(
            self.briefing,
            weights={position: each.weight for position, each in self.answers.items()},
            savings=self.server.savings(self.devices),
            device_states={position: named_arrays("state", each.state) for position, each in self.senders.items()},
        )
        signals = {position: each.signal for position, each in self.senders.items() if each.signal}
        media = self.uplink.media(self.common.seed, signals, self.devices, self.start)
        crossing = self.uplink.cross(media, signals, self.payload.sizes, self.briefing, self.server.chunks)
        self.server.enter(self.common.round, self.start + self.uplink.nominal_seconds, self.devices, crossing)
        return crossing

    def expand(self, crossing: Crossing) -> Average:
        """From the sum to the next model. A device that a burst's plan left out leaves that burst's divisor."""
        payload, senders, weights, ranges = self.payload, self.senders.values(), self.weights, self.common.ranges
        if factor := self.common.own_factor:
            ranges = (
                factor * pooled([each.weight * each.magnitudes for each in senders], self.link.settings.range)
            ).tolist()
        result = self.uplink.confine(
            crossing.aggregate, payload.bounds([each.peaks for each in senders], weights, ranges)
        )
        divisor: Any = sum(weights)
        count: Any = len(senders)
        if crossing.left_out:
            sending = [~crossing.left_out.get(position, np.zeros(payload.size, bool)) for position in self.senders]
            divisor, count = np.dot(weights, sending), np.maximum(np.sum(sending, axis=0), 1)
            divisor[divisor == 0] = np.inf
        arrays = payload.unpack(result.total / divisor, 1 - result.heard / count, ranges)
        arrays |= payload.average_side([each.side for each in senders], weights)
        model, true_mean = {name: arrays[name] for name in payload.model}, true_mean_of(self.answers.values(), payload)
        return Average(model, payload, result.total, divisor, ranges, true_mean, sum(crossing.budgets.values()))

    def remember(self, crossing: Crossing, average: Average) -> Generator[Requests, Replies, None]:
        """A device that made its waveform has remembered already. The others are in the emulator, at no exchange."""
        link, schedule = self.link, self.briefing.schedule
        if link.overrides("remember_on_server"):
            mean = self.payload.rescaled(average.total / average.divisor, average.ranges)
            seats = {position: self.seats[position] for position in self.answers}
            with link.blamed():
                request = schedule.request or plan_request(link, self.briefing, seats, self.frames)
                self.server.state = named_arrays("state", link.call("remember_on_server", request, schedule.plan, mean))
        if crossing.represented:
            yield {
                self.devices[position]: self.senders[position].request.but(step=Step.REMEMBER, arrays={EXACT: values})
                for position, values in crossing.represented.items()
            }

    def measure(self, crossing: Crossing, average: Average) -> RoundReport:
        senders = self.senders.values()
        reported = sum(array.nbytes for each in self.reports.values() for array in each.report.values())
        reported += len(self.payload.tensors) * NUMBER_BYTES * len(senders) * self.link.scheme.uses_levels
        snrs, is_ranged = self.uplink.snrs(self.devices, self.common.seed), self.link.settings.range != "fixed"
        ranges = len(self.common.ranges) * (is_ranged and not self.common.own_factor)
        seconds = 0.0 if self.link.needs.exact else control_seconds(self.reports, self.answers, ranges, snrs)
        control = self.server.scheduling + LinkReport(report_bytes=reported, overhead_seconds=seconds)
        return dataclasses.replace(
            self.without_average().report,
            devices=[self.devices[position] for position in self.senders],
            heard=[crossing.shares[position] for position in self.senders],
            link=(crossing.aggregate.report + control).to_dict(),
            energies=[crossing.energies[position] for position in self.senders],
            turned_down={self.devices[position]: share for position, share in crossing.turned_down.items()},
            model_broadcast_seconds=model_broadcast_seconds(self.payload.model, snrs),
            side_information_bytes=sum(each.side_bytes for each in self.answers.values())
            + self.survey_bytes
            + reported,
            transmit_seconds=sum(each.reply.transmit_seconds for each in senders),
            nmse=nmse_of(average),
            numbers=crossing.aggregate.numbers,
            **clipping_of(senders, self.payload),  # type: ignore[arg-type]
        )

    def without_average(self) -> Outcome:
        left_out = [self.devices[position] for position, each in self.answers.items() if not each.signal]
        return Outcome(RoundReport([], self.dropped, left_out=left_out))

    def _exchange(self, requests: dict[int, Request]) -> Generator[Requests, Replies, dict[int, Answer]]:
        """From requests to sound answers, both by position."""
        by_device = {self.devices[at]: each.but(device=self.devices[at], position=at) for at, each in requests.items()}
        answers = sound_replies(
            by_device, (yield by_device), functools.partial(read_answer, self.payload), self.dropped
        )
        return {each.request.position: each for each in answers.values()}


def answer(
    request: Request,
    link: Link,
    payload: Payload,
    trained: Trained,
    chunks: Chunks | None = None,
    allocate: Callable[[tuple[int, ...], np.dtype], np.ndarray] = np.empty,
) -> Reply:
    """A device's steps. ``payload`` is that of the global model, and ``allocate`` gives the room for a waveform."""
    started, rule, layout = time.perf_counter(), link.settings.range, request.layout
    true_model = trained.model
    if request.surveys and (own := layout_of(true_model, payload.model)) != layout_of(payload.model, payload.model):
        layout = own
    elif layout is None and not request.surveys:
        true_model = {**payload.model, **true_model}  # without a survey, an array that is left out counts as unchanged
    payload = payload.laid_out(layout, ties_in(true_model) if request.surveys else request.ties)
    try:
        payload.check(true_model)
    except ValueError as error:
        raise UnsoundUpdateError(f"not transmitted: {error}") from None

    def update_of(model: Arrays) -> Update:
        state = named_arrays("state", trained.state)
        return Update(payload.flat(model), round=request.round, sections=payload.sizes, state=state)

    # Compress, and report.
    model, facts = true_model, dict[str, Any](layout=layout, ties=payload.ties, examples=trained.examples)
    with link.blamed():
        if link.overrides("prepare_update"):
            values = checked("values", link.call("prepare_update", update_of(model)), (payload.size,))
            model = payload.with_values(model, values)
        arrays = {MAGNITUDES: magnitudes(payload.values(model), rule)}
        if request.step == Step.REPORT:
            if link.overrides("report_update"):
                arrays[REPORT] = bundle(named_arrays("report", link.call("report_update", update_of(model))))
            return Reply.to(request, arrays, **facts)

    # Weight, clip and send.
    weight, sent = (
        request.weight(trained.examples),
        request.arrays.get(EXACT) if request.step == Step.REMEMBER else None,
    )
    ranges = (request.own_factor * weight * arrays[MAGNITUDES]).tolist() if request.own_factor else request.ranges
    arrays[EXACT] = payload.exact(true_model, weight)
    if request.step == Step.TRANSMIT:
        trigger = dataclasses.replace(Trigger.from_json(request.trigger), _link=link)
        values = payload.pack(model, ranges, weight)
        if is_clipped(rule, trigger.analog):
            facts |= _clip(values, payload, model, ranges, weight)
        known = DeviceKnowledge(named_arrays("plan", request.arrays), named_arrays("state", trained.state))
        seed, room = (request.seed[0], request.device, request.seed[1]), allocate(*sample_layout(trigger))
        signal, sent = answer_trigger(values, trigger, request.slot, seed, chunks, room, known)
        arrays |= {SIDE: payload.pack_side(model), **signal.to_arrays()}
        if rule == "rms":
            arrays[PEAKS] = magnitudes(payload.values(model), "per-tensor")
        if trigger.deferred and trained.state:
            arrays[STATE] = bundle(trained.state)

    # Remember, once it is known what was sent.
    if link.remembers and (request.step != Step.TRANSMIT or link.needs.on_device):
        sent = np.zeros(payload.size) if sent is None or not weight else payload.rescaled(sent, ranges) / weight
        with link.blamed():
            trained.state = named_arrays("state", link.call("remember_on_device", update_of(model), sent))
    return Reply.to(request, arrays, transmit_seconds=time.perf_counter() - started, **facts)


def _clip(values: Reals, payload: Payload, model: Arrays, ranges: list[float], weight: float) -> dict[str, float]:
    """Clip in place. Return what a `Reply` says of that."""
    facts = {"update_energy": weight**2 * sum(float(np.square(own).sum()) for own in payload.values(model, "update"))}
    if clipped := int(np.count_nonzero(np.abs(values) > 1)):
        facts |= {"clipped": clipped, "clipped_energy": payload.energy_beyond(model, ranges, weight)}
        np.clip(values, -1, 1, out=values)
    return facts
