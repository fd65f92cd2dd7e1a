"""Flower strategies that average over the air. They take FedAvg's place, and keep its options."""

import dataclasses
import inspect
import re
import uuid
from collections.abc import Iterable, Sequence
from logging import INFO, WARNING
from typing import Any, cast

from flwr.app import Array, ArrayRecord, ConfigRecord, Message, MetricRecord, RecordDict
from flwr.common import log
from flwr.serverapp import Grid
from flwr.serverapp.exception import AggregationError, InconsistentMessageReplies
from flwr.serverapp.strategy import FedAvg
from flwr.serverapp.strategy.strategy_utils import validate_message_reply_consistency

from aircomp_phy import LinkSettings, Uplink
from aircomp_phy.preflight import check_weighting, preflight
from aircomp_phy.settings import SEED, WEIGHTING
from aircomp_phy.support.errors import suggest
from aircomp_phy.support.parts import is_own
from aircomp_phy.support.schema import canonical
from aircomp_phy.update.payload import STATISTICS_PATTERN, Payload
from aircomp_phy.update.protocol import RECORD, Order, checksum
from aircomp_phy.update.ranges import RangeRule
from aircomp_phy.uplink.link import AnyScheme, scheme_of, warn_of_ignored

from . import survey as surveys
from .average import RoundReport, average
from .blas import one_blas_thread
from .diagnostics import Diagnostics, commonest_cause
from .exchange import Exchange
from .flower_pieces import Caller, check_bases, check_mod_order
from .replies import Answer, Contribution
from .roster import Roster

_NO_MOD = "the replies hold models, not waveforms: in the ClientApp, add mods=[over_the_air] from aircomp_client"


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
        The source of the channel's and the rounding's randomness.
    weighting
        ``equal``, as the air adds, or ``examples``, as FedAvg does: each device then scales what it sends.
    side_pattern
        A regular expression. Arrays whose names it finds are averaged over the control channel.
    survey
        Whether each round's devices report their updates' size before they transmit, so that any update fits.
        Without it the ranges come from the round before, and are 0.5 in the first.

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
        _roster: Roster | None = None,  # the scenarios' seeded draw, in place of FedAvg's node sampling
        **options: Any,
    ) -> None:
        changes = {name: options.pop(name) for name in list(options) if _is_link_setting(name)}
        self._check_options(options)
        super().__init__(*args, **options)
        self._name, self._scheme = scheme_of(scheme)
        given = LinkSettings.merged(LinkSettings.taken_from(link or LinkSettings()).to_config(), changes)
        self.link = self._scheme._adapt(given)
        self._by_examples = WEIGHTING.check("weighting", weighting) == "examples"
        if self._by_examples:
            check_weighting(given, self._scheme)
        self.range_rule = RangeRule(self.link)
        self.reports: dict[int, RoundReport] = {}
        self._seed = int(SEED.check("seed", seed))
        self._side_pattern = re.compile(side_pattern).pattern
        self._survey, self._roster = survey, _roster
        self._most_examples = 0.0
        self._diagnostics, self._has_heard = Diagnostics(self.link), False
        self._under_way: tuple[Exchange, Grid, Caller] | None = None
        self._awaits_trial = not _roster and is_own(self.link.channel)  # it may know only the devices that exist
        if not _roster:  # a scenario has done both before it loaded its data
            for line in warn_of_ignored(self._name, given):
                log(WARNING, "%s", line)
            if not self._awaits_trial:
                self._try_out(range(2))

    def summary(self) -> None:
        """Log the link's main settings, then FedAvg's."""
        log(INFO, "\t├──> Link: %s, %s channel at %g dB", self._name, self.link.channel, self.link.snr_db)
        super().summary()

    def configure_train(
        self, server_round: int, arrays: ArrayRecord, config: ConfigRecord, grid: Grid
    ) -> Iterable[Message]:
        """Draw the devices, and send each the global model with its order: to report, or to transmit at once."""
        self._under_way, caller = None, Caller.find()
        if server_round == 1:
            self._diagnostics, self._has_heard = Diagnostics(self.link), False
        invitations = self._invite(server_round, arrays, config, grid)
        if not invitations:
            return []
        devices = list(invitations)
        if self._awaits_trial:
            self._try_out(devices)
        payload = Payload(
            {name: array.numpy() for name, array in arrays.items()}, self.link.payload, self._side_pattern
        )
        uplink = self._uplink(devices, payload)  # refuses, before any training, what the link cannot carry
        order = self._order(server_round, arrays)
        if self._roster:
            self._most_examples = self._roster.most_examples(devices)
        if self._survey or (self._by_examples and not self._most_examples):
            exchange = Exchange(invitations, devices, dataclasses.replace(order, token=uuid.uuid4().hex), payload, None)
        else:
            order = dataclasses.replace(order, ranges=self.range_rule.ranges(payload), full_weight=self._full_weight)
            order = dataclasses.replace(order, own_factor=self.range_rule.own_factor(payload, uplink.assignment(0)[0]))
            exchange = Exchange(invitations, devices, order, payload, uplink)
        self._under_way = exchange, grid, caller
        return list(exchange.messages.values())

    def aggregate_train(
        self, server_round: int, replies: Iterable[Message]
    ) -> tuple[ArrayRecord | None, MetricRecord | None]:
        """Have the sound devices transmit, and decode their mean. With none, the model stays as it was."""
        under_way, self._under_way = self._under_way, None
        if under_way is None:
            self.reports[server_round] = RoundReport([], {})
            return None, None
        exchange, grid, caller = under_way
        answers, dropped = self._collect(exchange, list(replies))
        survey_bytes = 0
        if exchange.uplink is None and answers:
            survey_bytes, (answers, odd) = surveys.control_bytes(answers), surveys.agreeing(answers)
            exchange = self._after_survey(exchange, answers)
            messages = list(exchange.messages.values())
            answers, late = exchange.collect(grid.send_and_receive(messages, timeout=caller.timeout))
            dropped |= odd | late
        for device, reason in dropped.items():
            log(WARNING, "Device %s is left out of this round: %s", device, reason)
        if answers and not self._survey:
            self.range_rule.observe(exchange.payload, [each.magnitudes for each in answers])
            self._most_examples = max(self._most_examples, *(each.examples for each in answers))
        result = exchange.uplink and average(cast(list[Contribution], answers), exchange.uplink, exchange.devices)
        if not result:
            self._go_without(server_round, dropped, commonest_cause(dropped), caller)
            return None, None

        self._has_heard = True
        report = self.reports[server_round] = dataclasses.replace(
            result.report,
            dropped=dropped,
            side_information_bytes=result.report.side_information_bytes + survey_bytes,
            warnings=list(self._diagnostics.of_round(result, exchange.payload)),
        )
        for line in report.warnings:
            log(WARNING, "%s", line)
        mean = ArrayRecord({name: Array(array) for name, array in result.model.items()})
        return self._optimise(server_round, mean, exchange, answers[0]), self._metrics(report, answers)

    def configure_evaluate(
        self, server_round: int, arrays: ArrayRecord, config: ConfigRecord, grid: Grid
    ) -> Iterable[Message]:
        """As FedAvg. A privacy wrapper skips `aggregate_train` after an error, so such a round is reported here."""
        if self._under_way and (caller := Caller.find()).num_rounds:
            exchange, self._under_way = self._under_way[0], None
            _, dropped = self._collect(exchange, list(caller.train_replies))
            cause = commonest_cause(dropped) if dropped else "the wrapper around this strategy skipped it"
            self._go_without(server_round, dropped, cause, caller)
        return super().configure_evaluate(server_round, arrays, config, grid)

    def _check_options(self, options: dict[str, Any]) -> None:
        bases = [base for base in type(self).__mro__ if "__init__" in vars(base) and base is not object]
        known = {name for base in bases for name in inspect.signature(base).parameters}
        if unknown := options.keys() - known:
            known |= {key.replace("-", "_") for key in LinkSettings.definitions()}
            raise TypeError(f"unknown option {min(unknown)!r}{suggest(min(unknown), known)}")

    def _try_out(self, devices: Sequence[int]) -> None:
        with one_blas_thread():
            for line in preflight(self.link, self._scheme, len(devices), devices):
                log(WARNING, "%s", line)
        self._awaits_trial = False

    def _invite(self, server_round: int, arrays: ArrayRecord, config: ConfigRecord, grid: Grid) -> dict[int, Message]:
        """Plain training messages by device. Without a roster, a device's id is its node's."""
        if self._roster:
            config["server-round"] = server_round
            content = RecordDict({self.arrayrecord_key: arrays, self.configrecord_key: config})
            return self._roster.invite(server_round, content, self.configrecord_key)
        messages = super().configure_train(server_round, arrays, config, grid)
        return dict(sorted((message.metadata.dst_node_id, message) for message in messages))

    def _uplink(self, devices: list[int], payload: Payload) -> Uplink:
        count, population = (self._roster.per_round, self._roster.devices) if self._roster else (len(devices), None)
        return Uplink(self.link, self._scheme, devices=count, values=payload.size, population=population)

    @property
    def _full_weight(self) -> float | None:
        return self._most_examples if self._by_examples else None

    def _order(self, server_round: int, arrays: ArrayRecord) -> Order:
        is_checked = not self._roster and self.link.payload == "update"
        return Order(
            round=server_round,
            seed=self._seed,
            arrays_key=self.arrayrecord_key,
            bundled=self._roster is not None,  # in another app, mods before ours may read the model
            payload=self.link.payload,
            side_pattern=self._side_pattern,
            range_rule=self.link.range,
            ranges=None,
            model_checksum=checksum(arrays[name].data for name in sorted(arrays)) if is_checked else None,
            examples_key=self.weighted_by_key,
            full_weight=None,
        )

    def _collect(self, exchange: Exchange, replies: list[Message]) -> tuple[list[Answer], dict[int, str]]:
        """Until a device has been heard, replies that show a wrongly built ClientApp end the run."""
        answers, dropped = exchange.collect(replies)
        if not (answers or self._has_heard or self._roster):
            if replies and all(reply.has_content() and RECORD not in reply.content for reply in replies):
                raise AggregationError(_NO_MOD)
            check_mod_order(dropped)
        return answers, dropped

    def _after_survey(self, survey: Exchange, answers: list[Answer]) -> Exchange:
        """The orders to transmit, with the layout, weights and ranges that these answers call for."""
        self._most_examples = max(each.examples for each in answers)
        payload, layout = answers[0].payload, answers[0].receipt.layout
        order = dataclasses.replace(survey.order, layout=layout, full_weight=self._full_weight)
        rule = RangeRule(self.link)
        if self._survey:
            self.range_rule = rule
        rule.observe(
            payload, [each.magnitudes * (order.weight(each.examples) if self._survey else 1) for each in answers]
        )
        order = dataclasses.replace(order, ranges=rule.ranges(payload))
        invitations = {each.order.device: survey.messages[each.order.device] for each in answers}
        return Exchange(invitations, survey.devices, order, payload, self._uplink(survey.devices, payload))

    def _go_without(self, server_round: int, dropped: dict[int, str], cause: str, caller: Caller) -> None:
        line = f"Round {server_round} had no usable reply, and leaves the model as it was: {cause}"
        self.reports[server_round] = RoundReport([], dropped, warnings=[line])
        log(WARNING, "%s", line)
        if server_round == caller.num_rounds and not self._has_heard:
            raise AggregationError(f"No round had a usable reply: {cause}")

    def _optimise(self, server_round: int, mean: ArrayRecord, exchange: Exchange, answer: Answer) -> ArrayRecord | None:
        """A strategy that stands between this one and FedAvg, such as FedAdam, gets the mean as its only reply."""
        if super().aggregate_train.__func__ is FedAvg.aggregate_train:  # type: ignore[attr-defined]
            return mean
        [(key, metrics)] = answer.records.metric_records.items()
        records: dict[str, Any] = {self.arrayrecord_key: mean, key: MetricRecord({**metrics, self.weighted_by_key: 1})}
        reply = Message(RecordDict({**answer.records, **records}), reply_to=exchange.messages[answer.order.device])
        return super().aggregate_train(server_round, [reply])[0]

    def _metrics(self, report: RoundReport, answers: list[Answer]) -> MetricRecord:
        """The link's, and the app's own as FedAvg would give them. Odd metrics do not cost the round."""
        measured = {
            "sum-ber": report.link["sum_ber"],
            "nmse": report.nmse,
            "airtime-seconds": report.link["airtime_seconds"],
            "clipped-share": report.clipped_share,
            "clipped-energy-share": report.clipped_energy_share,
        }
        metrics = MetricRecord({key: value for key, value in measured.items() if value is not None})
        records = [each.records for each in answers]
        try:
            validate_message_reply_consistency(records, self.weighted_by_key, check_arrayrecord=False)
            metrics.update(self.train_metrics_aggr_fn(records, self.weighted_by_key))
        except (InconsistentMessageReplies, TypeError, ValueError, ZeroDivisionError) as error:
            log(WARNING, "The devices' metrics could not be aggregated: %s", error)
        return metrics


def _is_link_setting(option: str) -> bool:
    return canonical(option) in LinkSettings.definitions() or bool(LinkSettings.owner_of(canonical(option)))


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
