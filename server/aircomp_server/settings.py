"""Every setting of a run, and the one place where they are checked."""

from dataclasses import dataclass

from aircomp_phy import LinkSettings, SettingError
from aircomp_phy.preflight import check_link, check_weighting
from aircomp_phy.settings import MAX_DEVICES, SEED, STRATEGY, WEIGHTING
from aircomp_phy.support.parts import Value, is_own
from aircomp_phy.support.schema import field_of, part_setting, setting, with_objects_of, with_text_of
from aircomp_phy.uplink.link import link_of
from aircomp_phy.uplink.usage import ignored_keys
from aircomp_task import DATASETS, MODELS, SPLITS
from aircomp_task.recipe import MOMENTUM, WEIGHT_DECAY
from aircomp_task.split import DIRICHLET_ALPHA, SHARDS_PER_DEVICE, SPLIT

_WEEK = 7 * 24 * 3600
LEAVE_RESULT_ALONE = ("out", "resume", "data-dir", "data-mirror", "startup-timeout", "round-timeout")


@dataclass(frozen=True, kw_only=True)
class RunSettings(LinkSettings):
    """The link's settings, and those of the learning around it. The defaults are ``near_realistic``."""

    strategy: str = field_of(STRATEGY)
    weighting: str = field_of(WEIGHTING)
    survey: bool = setting(
        False,
        "Devices report how large their updates are before they transmit, so that ranges come from the present round.",
        since=3,
    )
    dataset: str = part_setting("cifar10", "The images. Only scikit-learn's digits need no download.", DATASETS)
    model: str = part_setting("shufflenet", "ShuffleNet V2, or four convolutions.", MODELS)
    split: str = part_setting(SPLIT, "How the training set is dealt out to the devices.", SPLITS)
    dirichlet_alpha: float = setting(
        DIRICHLET_ALPHA,
        "With split=dirichlet: the smaller, the fewer classes a device has.",
        low=1e-3,
        high=1e6,
        when=lambda s: s.split == "dirichlet",
    )
    shards_per_device: int = setting(
        SHARDS_PER_DEVICE,
        "With split=shards: a device's runs of the sorted examples.",
        low=1,
        high=1000,
        when=lambda s: s.split == "shards",
    )
    devices: int = setting(40, "Devices that share the training set.", low=1, high=25_000)
    devices_per_round: int = setting(2, "Devices drawn in each round. See group-size.", low=1, high=MAX_DEVICES)
    num_server_rounds: int = setting(100, "Rounds of training.", low=1, high=100_000)
    evaluate_every: int = setting(
        1, "Test the model after every so many rounds, and after the last.", low=1, high=100_000
    )
    local_epochs: int = setting(5, "A device's passes over its share in one round.", low=1, high=1000)
    learning_rate: float = setting(0.05, "SGD's rate in the first round.", low=0, high=100)
    rate_decay: float = setting(0.0, "The share by which the rate falls each round. 0: a cosine.", low=0, high=0.99)
    rate_floor: float = setting(
        0.0,
        "The cosine stops at this share of learning-rate. 1: a steady rate.",
        low=0,
        high=1,
        when=lambda s: not s.rate_decay,
    )
    server_rate: float = setting(
        1.0, "The server's step, in mean updates. Above 1, it makes up for a mean that arrives short.", low=0, high=100
    )
    momentum: float = setting(MOMENTUM, "SGD's momentum, from rest in each round.", low=0, high=0.999)
    weight_decay: float = setting(WEIGHT_DECAY, "SGD's weight decay.", low=0, high=1)
    batch_size: int = setting(0, "The most examples in a batch. 0: the data set's own.", low=0, high=100_000)
    seed: int = field_of(SEED)
    threads: int = setting(
        2, "torch's threads, on each device and on the server. Part of what fixes a result.", low=1, high=1024
    )

    out: str = setting("", "The run folder. Empty: the next free results/SCENARIO-NNN.")
    resume: bool = setting(False, "Continue the run in out or, without that, the scenario's latest.")
    data_dir: str = setting("", "The folder that holds data sets. Empty: AIRCOMP_DATA, or the user's cache.")
    data_mirror: str = setting("", "Addresses to download a data set from. Empty: AIRCOMP_MIRROR, or the usual ones.")
    startup_timeout: float = setting(
        600.0, "Seconds to wait for all devices before the first round.", low=1, high=_WEEK
    )
    round_timeout: float = setting(
        1800.0, "Seconds to wait for a round's replies before it goes on without them.", low=1, high=_WEEK
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.devices_per_round > self.devices:
            raise SettingError(
                f"devices-per-round must be at most devices ({self.devices}), not {self.devices_per_round}"
            )
        if self.weighting == "examples" and not is_own(self.strategy):
            check_weighting(link_of(self))
        check_link(self, self.strategy, self.devices_per_round)

    @property
    def link(self) -> LinkSettings:
        """The link's settings alone."""
        return LinkSettings.taken_from(self)

    def idle_keys(self) -> set[str]:
        """The settings that cannot change this run's result."""
        return {*LEAVE_RESULT_ALONE, *ignored_keys(self.strategy, self)}

    def changes_from(self, earlier: "RunSettings") -> dict[str, tuple[Value, Value]]:
        """The settings that would make this run's result differ from an earlier one's: (then, now) by key."""
        then, now, idle = (
            with_text_of(self, with_objects_of(self, earlier)).to_config(),
            self.to_config(),
            self.idle_keys() & earlier.idle_keys(),
        )
        pairs = {key: (then.get(key, "not set"), now.get(key, "not set")) for key in then | now if key not in idle}
        return {key: pair for key, pair in pairs.items() if pair[0] != pair[1]}


@dataclass(frozen=True, kw_only=True)
class AppSettings(RunSettings):
    """What a `Recorder` knows of a user's own Flower app, whose data and training are its own affair."""

    app: str = setting("", "The name under which the app was recorded.")
    survey: bool = setting(True, "Whether each round's ranges came from that round.")

    _never_read = frozenset(RunSettings.definitions().keys() - LinkSettings.definitions().keys()) - {
        *("strategy", "weighting", "seed", "num-server-rounds", "devices-per-round", "survey")
    }

    def __post_init__(self) -> None:
        LinkSettings.__post_init__(self)
