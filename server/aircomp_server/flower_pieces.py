"""Flower's strategies, wrappers and mods around ours: which cannot work, and what they know and do not pass on."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import flwr
from flwr.app import Message
from flwr.serverapp import strategy as flower
from flwr.serverapp.exception import AggregationError

from aircomp_phy.round.protocol import MOD_ORDER
from aircomp_phy.support.call_stack import calls_under_way

_NEED_EACH_MODEL = (
    flower.Bulyan,
    flower.FedMedian,
    flower.FedTrimmedAvg,
    flower.FedXgbBagging,
    flower.FedXgbCyclic,
    flower.Krum,
    flower.MultiKrum,
    flower.QFedAvg,
)
_CLIP_EACH_MODEL = (
    flower.DifferentialPrivacyServerSideAdaptiveClipping,
    flower.DifferentialPrivacyServerSideFixedClipping,
)
_ONLY_THE_SUM = "needs each device's own model, and over the air the server gets only their sum"
_CLIPPING_MODS_COMPLAINT = "clipping_mod expects exactly one ConfigRecord"  # it finds the order beside the app's


def check_bases(kind: type) -> None:
    """Refuse a subclass of ours that is also one of the strategies that compare models."""
    if base := next((base for base in kind.__mro__ if base in _NEED_EACH_MODEL), None):
        raise TypeError(f"{base.__name__} {_ONLY_THE_SUM}.")


def check_mod_order(dropped: Mapping[int, str]) -> None:
    """For a round without a usable reply: raise if a mod outside ours met a transmission in place of a model."""
    for reason in dropped.values():
        if MOD_ORDER in reason:
            raise AggregationError(reason)
        if _CLIPPING_MODS_COMPLAINT in reason:
            raise AggregationError(f"In the ClientApp's mods, {MOD_ORDER}. A device says: {reason}")


@dataclass(frozen=True)
class Caller:
    """The arguments and the latest replies of the `Strategy.start` under way, which may be a wrapper's.

    Flower hands none of them to a strategy's methods, so they are read from the call stack.
    """

    timeout: float = 3600  # Flower's own default
    num_rounds: int | None = None
    train_replies: list[Message] = field(default_factory=list)

    @classmethod
    def find(cls) -> "Caller":
        """The defaults, where a loop of the user's own runs the rounds. Refuses a wrapper that clips each model."""
        if missing := cls.__dataclass_fields__.keys() - flower.Strategy.start.__code__.co_varnames:
            raise RuntimeError(
                f"flwr-aircomp does not know Flower {flwr.__version__}, whose Strategy.start has no {min(missing)}: "
                "install the version of flwr that it requires"
            )
        for function, names in calls_under_way("start", "configure_train"):
            if isinstance(wrapper := names.get("self"), _CLIP_EACH_MODEL):
                raise AggregationError(f"{type(wrapper).__name__} {_ONLY_THE_SUM}: use its client-side form.")
            if function == "start" and isinstance(wrapper, flower.Strategy):
                return cls(**{key: names[key] for key in cls.__dataclass_fields__ if key in names})
        return cls()


def draws_as_flower(kind: type, ours: type) -> bool:
    """Whether, of the bases after ``ours``, only Flower's own choose nodes. Those draw at random."""
    later = kind.__mro__[kind.__mro__.index(ours) + 1 :]
    return all(base.__module__.startswith("flwr.") for base in later if "configure_train" in vars(base))
