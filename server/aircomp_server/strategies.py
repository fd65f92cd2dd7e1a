"""Flower strategies that average over the air. They take FedAvg's place, and keep its options."""

import inspect
import os
import re
from collections.abc import Iterable, Sequence
from logging import INFO, WARNING
from typing import Any

from flwr.app import Array, ArrayRecord, ConfigRecord, Message, MetricRecord, RecordDict
from flwr.common import log
from flwr.serverapp import Grid
from flwr.serverapp.exception import AggregationError, InconsistentMessageReplies
from flwr.serverapp.strategy import FedAvg, Result
from flwr.serverapp.strategy.strategy_utils import validate_message_reply_consistency

from aircomp_phy import LinkReport, LinkSettings, SettingError
from aircomp_phy.channel.cell import describe_air, describe_cell
from aircomp_phy.preflight import all_warnings, check_training, warn_of_padding
from aircomp_phy.round.ledger import Ledger
from aircomp_phy.round.outcome import Outcome, RoundReport
from aircomp_phy.round.protocol import Envelope, Reply, Step, checksum
from aircomp_phy.round.replies import Replies
from aircomp_phy.round.server import Server
from aircomp_phy.settings import SEED, WEIGHTING
from aircomp_phy.support.errors import suggest
from aircomp_phy.support.parts import SOURCE, is_own
from aircomp_phy.support.schema import canonical
from aircomp_phy.update.statistics import STATISTICS_PATTERN
from aircomp_phy.uplink.link import AnyScheme, Link

from .blas import one_blas_thread
from .device_ids import DeviceIds
from .diagnostics import Diagnostics
from .exchange import NO_TRANSMISSION, Exchange, Send
from .flower_pieces import Caller, check_bases, check_mod_order, draws_as_flower
from .recorder import Recorder

_NO_MOD = "the replies hold models, not waveforms: in the ClientApp, add mods=[over_the_air] from aircomp_client"
_NOT_RECORDED = "run_folder needs this strategy's own start: put a Recorder around the wrapper that runs the rounds"


class AirComp(FedAvg):
    """FedAvg with the mean taken over the air. All of FedAvg's arguments keep their meaning.

    The next model is ``w + sum(w_u - w) / M`` over the M devices that were heard, where the sum is what the server
    makes of their collision (arXiv:2111.10508, section III-A).

    For a server optimiser or FedProx, inherit from both: ``class AirAdam(DigitalAirComp, FedAdam): ...``.

    Parameters
    ----------
    scheme
        How values cross the air: a value of the setting ``strategy``, or a `Scheme` of your own.
    link
        The link's settings. Each may also be given as a keyword, such as ``snr_db=6``.
    seed
        The source of all randomness: the channel's, the rounding's and, where nodes have ids, the draw of nodes.
    weighting
        ``equal``, as the air adds, or ``examples``, as FedAvg does: each device then scales what it sends.
    side_pattern
        A regular expression. Arrays whose names it finds are averaged over the control channel.
    survey
        Whether each round's devices report their updates' size before they transmit, so that any update fits.
        Without it the ranges come from the round before, and are 0.5 in the first.
    run_folder
        Where `start` writes each round and the app's metrics, as a `Recorder` does.

    Attributes
    ----------
    reports
        A `RoundReport` for each round so far.
    """

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        check_bases(cls)

    def __init__(
        self,
        *args: Any,
        scheme: AnyScheme = "digital",
        link: LinkSettings | None = None,
        seed: int = 0,
        weighting: str = str(WEIGHTING.default),
        side_pattern: str = STATISTICS_PATTERN,
        survey: bool = True,
        run_folder: str | os.PathLike[str] | None = None,
        **options: Any,
    ) -> None:
        changes = self._take_link_settings(options)
        super().__init__(*args, **options)
        self._given = LinkSettings.merged(LinkSettings.taken_from(link or LinkSettings()).to_config(), changes)
        self._server = Server(
            Link.of(scheme, self._given),
            seed=int(SEED.check("seed", seed)),
            survey=survey,
            by_examples=WEIGHTING.check("weighting", weighting) == "examples",
            side_pattern=re.compile(side_pattern).pattern,
        )
        check_training(self._server.link, self._server.by_examples)
        self.link = self._server.link.settings
        self.reports: dict[int, RoundReport] = {}
        self._diagnostics, self._has_heard = Diagnostics(self.link, in_scenario=False), False
        self._under_way: tuple[Exchange, Send, Caller] | None = None
        self._ids, self._run_folder, self._is_recorded = DeviceIds(), run_folder, False
        self._in_cell: list[int] = []
        self._draws_as_flower = draws_as_flower(type(self), AirComp)
        if self.link.scheduler != "random" and not self._draws_as_flower:
            raise SettingError(f"scheduler={self.link.scheduler} would overrule another base's configure_train")
        self._awaits_preflight = any(map(is_own, (self.link.channel, self.link.cell, self.link.scheduler)))
        if not self._awaits_preflight:  # a custom part may know only the devices that exist
            self._preflight(range(2))

    def start(self, *args: Any, **options: Any) -> Result:
        """Flower's loop over the rounds."""
        if self._run_folder is None:
            return super().start(*args, **options)
        self._is_recorded = True
        return Recorder(self, self._run_folder).start(*args, **options)

    def summary(self) -> None:
        """Log the link's main settings and what the scheme is given for free, then FedAvg's."""
        link = self._server.link
        given = "; ".join(link.given()) or "nothing"
        log(INFO, "\t├──> Link: %s, %s. Given for free: %s", link.name, describe_air(self.link), given)
        super().summary()

    def configure_train(
        self, server_round: int, arrays: ArrayRecord, config: ConfigRecord, grid: Grid
    ) -> Iterable[Message]:
        """Have FedAvg draw the devices, and add the round's first request to each of its messages."""
        self._under_way, caller = None, Caller.find()
        if self._run_folder is not None and not self._is_recorded:
            raise AggregationError(_NOT_RECORDED)
        if server_round == 1:
            self._diagnostics, self._has_heard = Diagnostics(self.link, in_scenario=False), False
            self._server.state, self._server.compressor_state, self._server.ledger = {}, {}, Ledger()

        def send(messages: list[Message]) -> Iterable[Message]:
            return grid.send_and_receive(messages, timeout=caller.timeout)

        messages = self._scheduled(
            list(super().configure_train(server_round, arrays, config, grid)), server_round, grid, send
        )
        if not (invitations := dict(sorted((self._ids[each.metadata.dst_node_id], each) for each in messages))):
            return []
        is_checked = self.link.payload == "update"
        envelope = Envelope(
            arrays_key=self.arrayrecord_key,
            examples_key=self.weighted_by_key,
            model_checksum=checksum(arrays[name].data for name in sorted(arrays)) if is_checked else None,
            asks_id=not self._ids.knows(each.metadata.dst_node_id for each in messages),
        )
        model = {name: array.numpy() for name, array in arrays.items()}
        exchange = Exchange(self._server, server_round, model, invitations, envelope)
        self._under_way = exchange, send, caller
        return list(exchange.messages.values())

    def aggregate_train(
        self, server_round: int, replies: Iterable[Message]
    ) -> tuple[ArrayRecord | None, MetricRecord | None]:
        """Have the sound devices transmit, and decode their mean. With none, the model stays as it was."""
        under_way, self._under_way = self._under_way, None
        if under_way is None:
            self.reports[server_round] = RoundReport([], {})
            return None, None
        exchange, send, caller = under_way
        answers = self._under_own_ids(exchange, exchange.read(replies), send)
        if self._awaits_preflight:
            self._preflight(list(answers))
        outcome = exchange.finish(answers, send)
        report = self.reports[server_round] = outcome.report
        if not outcome.average:
            self._go_without(server_round, outcome.cause, caller)
            return None, None
        if not self._has_heard:
            for line in warn_of_padding(self._server.link, outcome.average.sent):
                log(WARNING, "%s", line)
        self._has_heard = True
        report.warnings.extend(line for _, line in self._diagnostics.of_round(report, outcome.average))
        self._log(report)
        mean = ArrayRecord({name: Array(array) for name, array in outcome.average.model.items()})
        records = [exchange.records[device] for device in report.devices]
        message = exchange.messages[report.devices[0]]
        return self._optimise(server_round, mean, message, records[0]), self._metrics(report, records)

    def configure_evaluate(
        self, server_round: int, arrays: ArrayRecord, config: ConfigRecord, grid: Grid
    ) -> Iterable[Message]:
        """As FedAvg. A privacy wrapper skips `aggregate_train` after an error, so such a round is reported here."""
        if self._under_way and (caller := Caller.find()).num_rounds:
            replies, self._under_way = self._under_way[0].read(caller.train_replies), None
            dropped = {device: reason for device, reason in replies.items() if isinstance(reason, str)}
            report = self.reports[server_round] = RoundReport([], dropped)
            cause = Outcome(report).cause if dropped else "the wrapper around this strategy skipped it"
            self._go_without(server_round, cause, caller)
        return super().configure_evaluate(server_round, arrays, config, grid)

    def _take_link_settings(self, options: dict[str, Any]) -> dict[str, Any]:
        """Take them out of ``options``. Another base keeps a keyword that it had before the link had that setting."""
        bases = [base for base in type(self).__mro__ if "__init__" in vars(base) and base is not object]
        named, known = (
            {name for base in bases for name in inspect.signature(base).parameters},
            LinkSettings.definitions(),
        )
        ours = {key for key, each in known.items() if each.since <= 2 or key.replace("-", "_") not in named}
        taken = [name for name in options if canonical(name) in ours or LinkSettings.owner_of(canonical(name))]
        if unknown := options.keys() - named - {*taken}:
            hint = suggest(min(unknown), named | {key.replace("-", "_") for key in known})
            raise TypeError(f"unknown option {min(unknown)!r}{hint}")
        return {name: options.pop(name) for name in taken}

    def _scheduled(self, messages: list[Message], number: int, grid: Grid, send: Send) -> list[Message]:
        """Where Flower has drawn some of the nodes at random, the scheduler chooses as many instead.

        Flower's draw stays where it is as good: under the random scheduler, for nodes that have no ids.
        """
        self._ids.forget_all_but(nodes := list(grid.get_node_ids()))
        is_random, chooses = self.link.scheduler == "random", self._draws_as_flower and 0 < len(messages) < len(nodes)
        if messages and (chooses or self.link.has_cell):
            self._ids.ask(nodes, self._server.request(Step.IDENTIFY, number), messages[0], send)
        if number == 1 and self.link.has_cell and nodes:
            self._in_cell = [self._ids[node] for node in nodes]
            log(INFO, "In the cell, %s", describe_cell(self.link, self._server.seed, self._in_cell))
        if number == 1 and not (is_random or chooses):
            log(WARNING, "scheduler=%s has no choice, since all nodes train: lower fraction_train", self.link.scheduler)
        self._server.scheduling = LinkReport()
        if not chooses or (is_random and any(self._ids[node] == node for node in nodes)):
            return messages
        like, drawn = messages[0], self._ids.draw(nodes, len(messages), self._server, number)
        return [Message(like.content, node, like.metadata.message_type) for node in drawn]

    def _under_own_ids(self, exchange: Exchange, answers: Replies, send: Send) -> Replies:
        """A node says in its first reply which device it holds."""
        nodes = {device: message.metadata.dst_node_id for device, message in exchange.messages.items()}
        said = {nodes[device]: each.device for device, each in answers.items() if isinstance(each, Reply)}
        self._ids.learn(said)
        if all(device is None for device in said.values()):
            return answers
        return exchange.rename({device: self._ids[node] for device, node in nodes.items()}, answers, send)

    def _recorded_settings(self) -> dict[str, Any]:
        """For a `Recorder`. A scheme that was given as an object is known by its name."""
        server, name = self._server, self._server.link.name
        scheme = (
            {"strategy": name} | (server.link.recipe or {}) | ({f"strategy-{SOURCE}": "app"} if is_own(name) else {})
        )
        weighting = "examples" if server.by_examples else "equal"
        return self._given.to_config() | scheme | {"seed": server.seed, "weighting": weighting, "survey": server.survey}

    def _preflight(self, devices: Sequence[int]) -> None:
        self._awaits_preflight = False
        with one_blas_thread():
            for line in all_warnings(self._server.link, self._given, len(devices), devices):
                log(WARNING, "%s", line)

    def _log(self, report: RoundReport) -> None:
        for device, reason in report.dropped.items():
            log(WARNING, "Device %s is left out of this round: %s", device, reason)
        for line in report.warnings:
            log(WARNING, "%s", line)

    def _go_without(self, server_round: int, cause: str, caller: Caller) -> None:
        """Until a device has been heard, replies that show a wrongly built ClientApp end the run."""
        report = self.reports[server_round]
        if not self._has_heard:
            if cause == NO_TRANSMISSION:
                raise AggregationError(_NO_MOD)
            check_mod_order(report.dropped)
        report.warnings.append(f"Round {server_round} had no usable reply, and leaves the model as it was: {cause}")
        self._log(report)
        if server_round == caller.num_rounds and not self._has_heard:
            raise AggregationError(f"No round had a usable reply: {cause}")

    def _optimise(self, server_round: int, mean: ArrayRecord, message: Message, own: RecordDict) -> ArrayRecord | None:
        """A strategy that stands between this one and FedAvg, such as FedAdam, gets the mean as its only reply."""
        if super().aggregate_train.__func__ is FedAvg.aggregate_train:  # type: ignore[attr-defined]
            return mean
        [(key, metrics)] = own.metric_records.items()
        records: dict[str, Any] = {self.arrayrecord_key: mean, key: MetricRecord({**metrics, self.weighted_by_key: 1})}
        return super().aggregate_train(server_round, [Message(RecordDict({**own, **records}), reply_to=message)])[0]

    def _metrics(self, report: RoundReport, records: list[RecordDict]) -> MetricRecord:
        """The scheme's, the link's, and the app's own as FedAvg would give them. Odd metrics do not cost the round."""
        measured = report.numbers | {
            "sum-ber": report.link["sum_ber"],
            "nmse": report.nmse,
            "airtime-seconds": report.link["airtime_seconds"],
            "overhead-seconds": report.link["overhead_seconds"],
            "total-airtime-seconds": report.link["total_airtime_seconds"],
            "clipped-share": report.clipped_share,
            "clipped-energy-share": report.clipped_energy_share,
        }
        metrics = MetricRecord({key: value for key, value in measured.items() if value is not None})
        try:
            validate_message_reply_consistency(records, self.weighted_by_key, check_arrayrecord=False)
            metrics.update(self.train_metrics_aggr_fn(records, self.weighted_by_key))
        except (InconsistentMessageReplies, TypeError, ValueError, ZeroDivisionError) as error:
            log(WARNING, "The devices' metrics could not be aggregated: %s", error)
        return metrics


class DigitalAirComp(AirComp):
    """Devices send coded bits at once, and a joint decoder recovers their sum. See `AirComp` for options.

    A value's total is ``step * (sum(2^k S_k) - M 2^(bits-1))``, where ``S_k`` is how many of the M devices sent a 1 as
    its bit k (after arXiv:2111.10508, section III-C).

    With ``orthogonal=True`` they take turns instead: the baseline with the same code and power.
    """

    def __init__(self, *args: Any, orthogonal: bool = False, **options: Any) -> None:
        options.setdefault("scheme", "orthogonal" if orthogonal else "digital")
        super().__init__(*args, **options)


class AnalogAirComp(AirComp):
    """Devices send their values uncoded, and the air adds them. See `AirComp` for options.

    The server takes ``conj(sum(h)) y / sum(|h|^2)`` from the best repeat (arXiv:2111.10508, section V-C) or, with
    ``combining="mmse"``, ``sum((H* H + noise I)^-1 H* y)`` from all.

    With ``aligned=True`` each device precodes for its channel perfectly.
    """

    def __init__(self, *args: Any, aligned: bool = False, **options: Any) -> None:
        options.setdefault("scheme", "analog-aligned" if aligned else "analog")
        super().__init__(*args, **options)
