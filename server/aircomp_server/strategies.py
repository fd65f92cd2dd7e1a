"""Flower strategies that average over the air. They take FedAvg's place, and keep its options."""

import dataclasses
import inspect
import re
from collections.abc import Iterable
from logging import INFO, WARNING
from typing import Any

from flwr.app import Array, ArrayRecord, ConfigRecord, Message, MetricRecord, RecordDict
from flwr.common import log
from flwr.serverapp import Grid
from flwr.serverapp.exception import AggregationError, InconsistentMessageReplies
from flwr.serverapp.strategy import FedAvg
from flwr.serverapp.strategy.strategy_utils import validate_message_reply_consistency

from aircomp_phy import LinkSettings, SettingError, Uplink
from aircomp_phy.settings import SEED
from aircomp_phy.support.schema import Setting, suggest
from aircomp_phy.update.payload import STATISTICS_PATTERN, Payload
from aircomp_phy.update.protocol import RECORD, Order
from aircomp_phy.update.ranges import RangeRule

from .links import IdealLink, Link, RadioLink
from .replies import Contribution
from .roster import Roster
from .round import Round, RoundReport

_SURVEY_TIMEOUT = 3600  # as for a round under `Strategy.start`
_WEIGHTING = Setting("equal", "How devices count in the mean.", choices=("equal", "examples"))
_FEDAVG_OPTIONS = set(inspect.signature(FedAvg).parameters)
_RUINOUS_SUM_BER = 0.05
_NO_MOD = "the replies hold models, not waveforms: in the ClientApp, add mods=[over_the_air] from aircomp_client"


class AirComp(FedAvg):
    """What the strategies have in common. All of FedAvg's arguments keep their meaning.

    Parameters
    ----------
    link
        The link's settings. Each may also be given as a keyword, such as ``snr_db=6``.
    seed
        The source of the channel's and the rounding's randomness.
    weighting
        ``equal``, as the air adds, or ``examples``, as FedAvg does: each device then scales what it sends.
    side_pattern
        A regular expression. Arrays whose names it finds are averaged over the control channel.
    survey
        Whether the first round's devices report their updates' size before they transmit, so that updates
        of any scale fit. Without it, the first round's range is 0.5.

    Attributes
    ----------
    reports
        A `RoundReport` for each round so far.
    """

    _scheme: str

    def __init__(
        self,
        *args: Any,
        link: LinkSettings | None = None,
        seed: int = 0,
        weighting: str = str(_WEIGHTING.default),
        side_pattern: str = STATISTICS_PATTERN,
        survey: bool = True,
        _roster: Roster | None = None,  # the scenarios' seeded draw, in place of FedAvg's node sampling
        **options: Any,
    ) -> None:
        names = {field.name for field in dataclasses.fields(LinkSettings)}
        overrides = {name: options.pop(name) for name in names & set(options)}
        if unknown := options.keys() - _FEDAVG_OPTIONS:
            known = {*names, *_FEDAVG_OPTIONS, *inspect.signature(AirComp).parameters}
            raise TypeError(f"unknown option {min(unknown)!r}{suggest(min(unknown), known)}")
        super().__init__(*args, **options)
        self.link = dataclasses.replace(link or LinkSettings(), **overrides)
        weighting = str(_WEIGHTING.check("weighting", weighting))
        if weighting == "examples" and self.link.payload == "model":
            raise SettingError("weighting by examples needs payload=update")
        self.range_rule = RangeRule(self.link)
        self.reports: dict[int, RoundReport] = {}
        self._seed = int(SEED.check("seed", seed))
        self._by_examples = weighting == "examples"
        self._most_examples = 0.0
        self._side_pattern = re.compile(side_pattern).pattern
        self._survey = survey
        self._roster = _roster
        self._round: Round | None = None

    def summary(self) -> None:
        """Log the link's main settings, then FedAvg's."""
        log(INFO, "\t├──> Link: %s, %s channel at %g dB", self._scheme, self.link.channel, self.link.snr_db)
        super().summary()

    def configure_train(
        self, server_round: int, arrays: ArrayRecord, config: ConfigRecord, grid: Grid
    ) -> Iterable[Message]:
        """Draw the devices, and send each the global model with its slot and the quantiser's ranges."""
        self._round = None
        invitations = self._invite(server_round, arrays, config, grid)
        if not invitations:
            return []
        model = {name: array.numpy() for name, array in arrays.items()}
        payload = Payload(model, self.link.payload, self._side_pattern)
        if not payload.size:
            raise AggregationError("the global model has no floating-point values to send over the air")
        link = self._open_link(self._roster.per_round if self._roster else len(invitations), payload.size)

        rule = self.range_rule
        if (self._survey and not rule.is_informed(payload)) or (self._by_examples and not self._most_examples):
            rule = RangeRule(self.link)  # the lasting rule is to see each round's reports once only
            survey = Round(invitations, self._order(server_round, None), payload, link)
            replies = grid.send_and_receive(survey.messages, timeout=_SURVEY_TIMEOUT)
            self._collect(survey, list(replies), rule)
        self._round = Round(invitations, self._order(server_round, rule.ranges(payload)), payload, link)
        return self._round.messages

    def aggregate_train(
        self, server_round: int, replies: Iterable[Message]
    ) -> tuple[ArrayRecord | None, MetricRecord | None]:
        """Superimpose the sound replies and decode their mean. With none, the model stays as it was."""
        current, self._round = self._round, None
        if current is None:
            self.reports[server_round] = RoundReport([], {})
            return None, None
        contributions, dropped = self._collect(current, list(replies), self.range_rule)
        model, report = current.average(contributions, dropped)
        self.reports[server_round] = report
        if model is None:
            return None, None
        if not self._roster and (report.link["sum_ber"] or 0) > _RUINOUS_SUM_BER:
            share, devices = 100 * report.link["sum_ber"], len(report.devices)
            advice = "raise snr_db" + ("" if self.link.signatures else ", or set signatures=True")
            log(WARNING, "%.0f%% of the sums of %d devices were wrong. For a better link, %s", share, devices, advice)
        measured = {
            "sum-ber": report.link["sum_ber"],
            "airtime-seconds": report.link["airtime_seconds"],
            "clipped-share": report.clipped_share,
        }
        metrics = MetricRecord({key: value for key, value in measured.items() if value is not None})
        metrics.update(self._aggregate_metrics([each.records for each in contributions]))
        return ArrayRecord({name: Array(array) for name, array in model.items()}), metrics

    def _open_link(self, devices: int, values: int) -> Link:
        return RadioLink(Uplink(self.link, self._scheme, devices=devices, values=values))

    def _invite(self, server_round: int, arrays: ArrayRecord, config: ConfigRecord, grid: Grid) -> dict[int, Message]:
        """Plain training messages by device. Without a roster, a device's id is its node's."""
        if self._roster:
            config["server-round"] = server_round
            content = RecordDict({self.arrayrecord_key: arrays, self.configrecord_key: config})
            return self._roster.invite(server_round, content, self.configrecord_key)
        messages = super().configure_train(server_round, arrays, config, grid)
        return dict(sorted((message.metadata.dst_node_id, message) for message in messages))

    def _order(self, server_round: int, ranges: list[float] | None) -> Order:
        return Order(
            round=server_round,
            seed=self._seed,
            arrays_key=self.arrayrecord_key,
            bundled=self._roster is not None,  # in another app, mods before ours may read the model
            payload=self.link.payload,
            side_pattern=self._side_pattern,
            range_rule=self.link.range,
            ranges=ranges,
            examples_key=self.weighted_by_key,
            full_weight=self._most_examples if self._by_examples else None,
        )

    def _collect(
        self, current: Round, replies: list[Message], rule: RangeRule
    ) -> tuple[list[Contribution], dict[int, str]]:
        """Check the replies, and learn from the sound ones how to scale the next transmission."""
        proven = self.range_rule.levels or self._roster
        if not proven and replies and all(r.has_content() and RECORD not in r.content for r in replies):
            raise AggregationError(_NO_MOD)
        contributions, dropped = current.collect(replies)
        for device, reason in dropped.items():
            log(WARNING, "Device %s is left out of this round: %s", device, reason)
        if contributions:
            rule.observe(current.payload, [each.magnitudes for each in contributions])
            self._most_examples = max(self._most_examples, *(each.examples for each in contributions))
        return contributions, dropped

    def _aggregate_metrics(self, records: list[RecordDict]) -> MetricRecord:
        """The app's own metrics, as FedAvg would give them. Odd metrics do not cost the round."""
        try:
            validate_message_reply_consistency(records, self.weighted_by_key, check_arrayrecord=False)
            return self.train_metrics_aggr_fn(records, self.weighted_by_key)
        except (InconsistentMessageReplies, TypeError, ValueError, ZeroDivisionError) as error:
            log(WARNING, "The devices' metrics could not be aggregated: %s", error)
            return MetricRecord()


class DigitalAirComp(AirComp):
    """Devices send coded bits at once, and a joint decoder recovers their sum. See `AirComp` for options.

    With ``orthogonal=True`` they take turns instead: the baseline with the same code and power.
    """

    def __init__(self, *args: Any, orthogonal: bool = False, **options: Any) -> None:
        super().__init__(*args, **options)
        self._scheme = "orthogonal" if orthogonal else "digital"


class AnalogAirComp(AirComp):
    """Devices send their values uncoded, and the air adds them. See `AirComp` for options.

    With ``aligned=True`` each device precodes for its channel perfectly.
    """

    def __init__(self, *args: Any, aligned: bool = False, **options: Any) -> None:
        super().__init__(*args, **options)
        self._scheme = "analog-aligned" if aligned else "analog"


class IdealAverage(AirComp):
    """Plain averaging, with the same devices, checks and reports as the strategies that it is a bound for."""

    _scheme = "ideal"

    def __init__(self, *args: Any, **options: Any) -> None:
        super().__init__(*args, payload="update", range="fixed", **options)

    def _open_link(self, devices: int, values: int) -> Link:
        return IdealLink(values)
