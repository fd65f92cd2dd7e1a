"""A device's steps in a round: compress and report; weight, clip and send; remember."""

import time
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from ..config.reading import watched
from ..frame.trigger import Trigger
from ..frame.waveform import sample_layout
from ..interface import Update
from ..interface.device import DeviceKnowledge
from ..kernels.arrays import Arrays, Reals, peak, sum_of_squares
from ..kernels.chunks import Chunks
from ..onlooker import hand_over
from ..update.compression import Compression, schemes_state
from ..update.payload import FAR_OUT, NOT_FINITE, Layout, Payload, WithValues, layout_of, ties_in
from ..update.ranges import as_reported, from_reported, is_clipped, magnitudes
from ..update.returns import checked, named_arrays
from ..update.sections import Silence
from ..uplink.link import Link
from ..uplink.transmit import answer_trigger
from .gains import device_gains
from .protocol import (
    EXACT,
    GAINS,
    MAGNITUDES,
    PEAKS,
    REPORT,
    SIDE,
    STATE,
    Reply,
    Request,
    Step,
    bundle,
    compression_for,
)


class UnsoundUpdateError(ValueError):
    """A device's trained model cannot be sent. The round goes on without it."""


class _Compressed(NamedTuple):
    """The ``true_model`` in the ``layout`` of its payload, the ``model`` of the sections, and its report.

    ``unprepared`` is that model before any `Scheme.prepare_update`.
    """

    compression: Compression
    layout: Layout | None
    true_model: Arrays
    unprepared: Arrays
    model: Arrays
    magnitudes: np.ndarray


@dataclass
class Trained:
    """A device's ``model`` after training on ``examples`` examples. `answer` replaces its ``state``."""

    model: Arrays
    examples: float
    state: Arrays = field(default_factory=dict)
    reported: _Compressed | None = None
    """What the device has made for its report, until it transmits."""


def answer(
    request: Request,
    link: Link,
    payload: Payload,
    trained: Trained,
    chunks: Chunks | None = None,
    allocate: Callable[[tuple[int, ...], np.dtype], np.ndarray] = np.empty,
) -> Reply:
    """Take a device's steps for a request. ``payload`` is the global model's, and ``allocate`` allocates a waveform."""
    started = time.perf_counter()
    settings, rule = link.settings, link.settings.range
    state = named_arrays("state", schemes_state(trained.state)) if trained.state else {}

    # Compress, and report.
    made, trained.reported = trained.reported, None
    if not (made and made.layout == request.layout and made.compression.payload.ties == request.ties):
        made = _compress(request, link, payload, trained, state)
    compression, true_model, model = made.compression, made.true_model, made.model
    payload, sections = compression.payload, compression.sections
    facts: dict[str, Any] = {"layout": made.layout, "ties": payload.ties, "examples": trained.examples}
    arrays = {MAGNITUDES: made.magnitudes}
    if request.step == Step.REPORT:
        trained.reported = made
        if link.overrides("report_update"):
            with link.blamed():
                report = link.call("report_update", _update(request, link, sections, model, state))
                arrays[REPORT] = bundle(named_arrays("report", report))
        return Reply.to(request, arrays, **facts)

    # Weight, clip and send.
    weight = request.weight(trained.examples)
    silence = Silence(sections, request.silent)
    sent = request.arrays.get(EXACT) if request.step == Step.REMEMBER else None
    ranges = request.ranges
    if request.own_factor:
        ranges = (request.own_factor * weight * from_reported(made.magnitudes)).tolist()
    ranges = silence.zeroed(ranges)
    arrays[EXACT] = payload.exact(true_model, weight)
    if request.step == Step.TRANSMIT:
        trigger = Trigger.from_json(request.trigger).answered_by(link)
        values = sections.pack(model, ranges, weight)
        unclipped = values.copy() if GAINS in request.extras else None
        if is_clipped(rule, trigger.analog):
            facts |= _clip(values, sections, model, ranges, weight)
        if unclipped is not None:
            arrays[GAINS] = device_gains(unclipped, values, link, sections.sizes)
        plan = named_arrays("plan", request.arrays) if request.arrays else {}
        known = DeviceKnowledge(plan, state, ranges=silence.of_sent(ranges))
        hand_over("update", request.position, sections, made.unprepared, model, values, ranges)
        seed = request.seed[0], request.device, request.seed[1]
        room = allocate(*sample_layout(trigger))
        signal, sent = answer_trigger(silence.cut(values), trigger, request.slot, seed, chunks, room, known)
        arrays |= {SIDE: payload.pack_side(true_model), **signal.to_arrays()}
        if PEAKS in request.extras:
            arrays[PEAKS] = as_reported(magnitudes(sections.values(model), "per-tensor"), settings.statistics)
        if trigger.deferred and state:
            arrays[STATE] = bundle(state)

    # Remember, once it is known what was sent.
    if link.remembers and (request.step != Step.TRANSMIT or link.needs.on_device):
        sent = None if sent is None or not weight else sections.rescaled(silence.fill(sent), ranges) / weight
        kept, facts["kept_share"] = compression.remember(true_model, sent, trained.state)
        if link.overrides("remember_on_device"):
            sent = np.zeros(sections.size) if sent is None else sent
            update = _update(request, link, sections, model, state)
            with link.blamed():
                state = named_arrays("state", link.call("remember_on_device", update, sent))
        trained.state = {**state, **kept}
    return Reply.to(request, arrays, transmit_seconds=time.perf_counter() - started, **facts)


def _compress(request: Request, link: Link, payload: Payload, trained: Trained, state: Arrays) -> _Compressed:
    payload, true_model, layout = _laid_out(request, payload, trained.model)
    compression = compression_for(link, payload, request)
    sections = compression.sections
    if sections is payload:
        true_model = WithValues(true_model, payload)
    model = unprepared = compression.compress(true_model, trained.state)
    if link.overrides("prepare_update"):
        with link.blamed():
            values = link.call("prepare_update", _update(request, link, sections, model, state))
            model = sections.with_values(model, checked("values", values, (sections.size,)))
    levels = magnitudes(sections.values(model), link.settings.range)
    if not all(level < FAR_OUT for level in levels.tolist()):
        raise UnsoundUpdateError(f"not transmitted: the update exceeds {FAR_OUT:g} or {NOT_FINITE}")
    reported = as_reported(levels, link.settings.statistics)
    return _Compressed(compression, layout, true_model, unprepared, model, reported)


def _update(request: Request, link: Link, sections: Payload, model: Arrays, state: Arrays) -> Update:
    settings = watched(link.settings)
    return Update(sections.flat(model), round=request.round, sections=sections.sizes, state=state, settings=settings)


def _laid_out(request: Request, payload: Payload, model: Arrays) -> tuple[Payload, Arrays, Layout | None]:
    """The payload for a trained model, that model, and its layout if that is not the global model's."""
    layout = request.layout
    if request.surveys:
        own = layout_of(model, payload.model)
        if own != payload.layout:
            layout = own
    elif layout is None:
        model = {**payload.model, **model}  # without a survey, an array that is left out counts as unchanged
    payload = payload.laid_out(layout, ties_in(model) if request.surveys else request.ties)
    try:
        payload.check(model)
    except ValueError as error:
        raise UnsoundUpdateError(f"not transmitted: {error}") from None
    return payload, model, layout


def _clip(values: Reals, payload: Payload, model: Arrays, ranges: list[float], weight: float) -> dict[str, float]:
    """Clip the values in place, and return the `Reply` fields that describe the clipping."""
    facts = {"update_energy": weight**2 * sum(sum_of_squares(own) for own in payload.values(model, "update"))}
    if peak(values) > 1:
        clipped = int(np.count_nonzero(np.abs(values) > 1))
        facts |= {"clipped": clipped, "clipped_energy": payload.energy_beyond(model, ranges, weight)}
        np.clip(values, -1, 1, out=values)
    return facts
