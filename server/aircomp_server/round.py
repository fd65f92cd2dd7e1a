"""One round on the server: orders go out, replies are checked, and their sum becomes the next model."""

import dataclasses
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from flwr.app import Array, ArrayRecord, ConfigRecord, Message, RecordDict

from aircomp_phy.update.payload import Payload
from aircomp_phy.update.protocol import BUNDLE, RECORD, TEXT, Order, bundle

from .links import Link
from .replies import Contribution, read_reply


@dataclass(frozen=True)
class RoundReport:
    """How a round went.

    ``devices`` transmitted, and ``dropped`` gives the reason for each one that was drawn and did not.
    ``link`` is the link's own report, empty if nobody transmitted. ``transmit_seconds`` is the time that
    the devices took to make their waveforms, summed.
    """

    devices: list[int]
    dropped: dict[int, str]
    link: dict[str, Any] = field(default_factory=dict)
    clipped_share: float = 0.0
    side_information_bytes: int = 0
    transmit_seconds: float = 0.0


class Round:
    """Adds an order to each training message, and later matches the replies to those orders.

    ``invitations`` holds plain training messages by device. ``order`` is what all orders have in common.
    """

    def __init__(self, invitations: Mapping[int, Message], order: Order, payload: Payload, link: Link) -> None:
        self.payload = payload
        self._link = link
        self._common = order
        self._orders: list[Order] = []
        self.messages: list[Message] = []
        bundled = {order.arrays_key: ArrayRecord({BUNDLE: Array(bundle(payload.model))})} if order.bundled else {}
        for position, (device, invitation) in enumerate(invitations.items()):
            trigger, slot = link.assignment(position)
            own = dataclasses.replace(order, position=position, device=device, trigger=trigger, slot=slot)
            content = RecordDict({**invitation.content, **bundled, RECORD: ConfigRecord({TEXT: own.to_json()})})
            address = invitation.metadata
            self._orders.append(own)
            self.messages.append(Message(content, address.dst_node_id, address.message_type, ttl=address.ttl))

    def collect(self, replies: Iterable[Message]) -> tuple[list[Contribution], dict[int, str]]:
        """The sound replies, in the order of their slots, and for each other device why it has none."""
        replies = list(replies)
        contributions, dropped = [], {}
        for message, order in zip(self.messages, self._orders, strict=True):
            reply = next((reply for reply in replies if _answers(reply, message)), None)
            if reply is None:
                dropped[order.device] = "no reply in time"
                continue
            try:
                contributions.append(read_reply(reply, order, self.payload, self._link))
            except ValueError as error:
                dropped[order.device] = str(error)
        return contributions, dropped

    def average(
        self, contributions: list[Contribution], dropped: dict[int, str]
    ) -> tuple[dict[str, np.ndarray] | None, RoundReport]:
        """The next global model, or None if there is nothing to average."""
        order = self._common
        weights = [order.weight(each.examples) for each in contributions]
        if order.ranges is None or not sum(weights):
            return None, RoundReport([], dropped)
        signals = {each.order.position: each.signal for each in contributions}
        peaks = np.dot(weights, [each.peaks for each in contributions])
        # The paper's system, with its fixed range, knows no peaks.
        bounds = None if order.range_rule == "fixed" else self.payload.spread(peaks, order.ranges)
        total, heard, link_report = self._link.add(signals, (order.seed, order.round), bounds)
        arrays = self.payload.unpack(total / sum(weights), 1 - heard / len(signals), order.ranges)
        arrays |= self.payload.average_side([each.side for each in contributions], weights)
        report = RoundReport(
            devices=[each.order.device for each in contributions],
            dropped=dropped,
            link=link_report,
            clipped_share=sum(each.receipt.clipped for each in contributions) / (len(signals) * len(total)),
            side_information_bytes=sum(each.side_bytes for each in contributions),
            transmit_seconds=sum(each.receipt.transmit_seconds for each in contributions),
        )
        return {name: arrays[name] for name in self.payload.model}, report


def _answers(reply: Message, message: Message) -> bool:
    """One node may run several devices, so the message's id decides. Errors may come from the SuperLink."""
    return reply.metadata.reply_to_message_id == message.metadata.message_id and (
        reply.has_error() or reply.metadata.src_node_id == message.metadata.dst_node_id
    )
