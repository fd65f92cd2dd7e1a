"""Every setting of a run, and the one place where they are checked."""

from dataclasses import dataclass

from aircomp_phy import LinkSettings, SettingError, Uplink
from aircomp_phy.settings import MAX_DEVICES, SEED
from aircomp_phy.support.schema import Value, field_of, setting
from aircomp_task import DATASETS, MODELS

_WEEK = 7 * 24 * 3600
LEAVE_RESULT_ALONE = ("out", "resume", "data-dir", "startup-timeout", "round-timeout")


@dataclass(frozen=True, kw_only=True)
class RunSettings(LinkSettings):
    """The link's settings, and those of the learning around it. The defaults are ``near_realistic``."""

    strategy: str = setting(
        "digital",
        "Digital AirComp; analog AirComp without (analog) or with perfect precoding (analog-aligned); "
        "devices that take turns (orthogonal); or plain averaging, noiseless and unquantised (ideal).",
        choices=("digital", "analog", "analog-aligned", "orthogonal", "ideal"),
    )
    dataset: str = setting("cifar10", "CIFAR-10, or scikit-learn's bundled digits.", choices=DATASETS)
    model: str = setting("shufflenet", "ShuffleNet V2, or four convolutions.", choices=MODELS)
    devices: int = setting(40, "Devices that share the training set.", low=1, high=25_000)
    devices_per_round: int = setting(
        2, "Devices drawn in each round. More than four transmit in groups.", low=1, high=MAX_DEVICES
    )
    num_server_rounds: int = setting(100, "Rounds of training.", low=1, high=100_000)
    local_epochs: int = setting(5, "A device's passes over its share in one round.", low=1, high=1000)
    learning_rate: float = setting(0.05, "SGD's rate in the first round. It falls along a cosine.", low=0, high=100)
    seed: int = field_of(SEED)
    threads: int = setting(
        2, "torch's threads, on each device and on the server. Part of what fixes a result.", low=1, high=1024
    )

    out: str = setting("", "The run folder. Empty: the next free results/SCENARIO-NNN.")
    resume: bool = setting(False, "Continue the run in out or, without that, the scenario's latest.")
    data_dir: str = setting("", "The folder that holds data sets. Empty: AIRCOMP_DATA, or the user's cache.")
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
        if self.strategy != "ideal":
            Uplink(self.link, self.strategy, devices=self.devices_per_round, values=1)

    @property
    def link(self) -> LinkSettings:
        """The link's settings alone."""
        config = self.to_config()
        return LinkSettings.from_config({key: config[key] for key in LinkSettings.definitions()})

    def changes_from(self, earlier: "RunSettings") -> dict[str, tuple[Value, Value]]:
        """The settings that would make this run's result differ from an earlier one's: (then, now) by key."""
        then = earlier.to_config()
        return {
            key: (then[key], now)
            for key, now in self.to_config().items()
            if then[key] != now and key not in LEAVE_RESULT_ALONE
        }
