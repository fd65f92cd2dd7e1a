"""A user's own Flower app: its run folder, its seed and its tied weights."""

import csv
import getpass
import json
import runpy
import socket
from pathlib import Path

import numpy as np
import pytest
from flwr.app import Array, ArrayRecord, Context, Message, MetricRecord, RecordDict
from flwr.clientapp import ClientApp
from flwr.serverapp.exception import AggregationError
from flwr.serverapp.strategy import DifferentialPrivacyClientSideFixedClipping, FedAvg

from aircomp_client import over_the_air
from aircomp_lab import measure_nmse, run_scenario
from aircomp_lab.cli import main
from aircomp_server import AirComp, AnalogAirComp, DigitalAirComp, Recorder

EXAMPLE = Path(__file__).parents[2] / "examples" / "language_app" / "language_app.py"


def rows_of(file):
    return list(csv.DictReader(file.read_text().splitlines()))


def test_the_language_model_is_drawn_from_its_three_folders(local_grid, tmp_path):
    app = runpy.run_path(str(EXAMPLE))
    for name in ("fedavg", "digital", "analog"):
        config = {"strategy": name, "folder": str(tmp_path / "runs"), "num-server-rounds": 8}
        app["server"](
            local_grid(app["client"], [{"partition-id": n} for n in (0, 1)]), Context(1, 0, {}, RecordDict(), config)
        )
        with np.load(tmp_path / "runs" / name / "model.npz") as model:
            np.testing.assert_array_equal(model["0.weight"], model["3.weight"])
    assert (
        main(["plot", *map(str, (tmp_path / "runs").iterdir()), "--y", "perplexity", "--out", str(tmp_path / "plot")])
        == 0
    )
    last = {
        row["curve"]: float(row["numbers.perplexity"]) for row in rows_of(tmp_path / "plot.csv") if row["round"] == "8"
    }
    assert len(last) == 3
    assert all(3.9 < perplexity < 6 for perplexity in last.values())
    # 64 x 48 tied values, 48 x 49 and 2 x 48 others, at 100 to a frame of 254 us
    assert float(rows_of(tmp_path / "runs" / "digital" / "rounds.csv")[0]["airtime_seconds"]) == pytest.approx(
        56 * 254e-6
    )
    assert (
        main(["plot", str(tmp_path / "runs" / "digital"), "--x", "link.frames", "--out", str(tmp_path / "other")]) == 0
    )


def noisy_app(tied=()):
    """Each device adds its own noise, and the same to the arrays that are ``tied`` to w."""
    app = ClientApp(mods=[over_the_air])

    @app.train()
    def train(message, context):
        random = np.random.default_rng([context.node_config["own"], message.content["config"]["server-round"]])
        arrays = {
            name: array.numpy() + random.normal(0, 0.01, 300) for name, array in message.content["arrays"].items()
        }
        arrays = ArrayRecord({name: Array(arrays["w" if name in tied else name]) for name in arrays})
        return Message(RecordDict({"arrays": arrays, "metrics": MetricRecord({"num-examples": 1})}), reply_to=message)

    return app


def start(strategy, grid, names=("w",), rounds=3):
    result = strategy.start(grid, ArrayRecord({name: Array(np.linspace(0, 1, 300)) for name in names}), rounds)
    return {name: array.numpy() for name, array in result.arrays.items()}


@pytest.mark.parametrize("key", ["partition-id", "device"])
@pytest.mark.parametrize(
    "options",
    [{}, {"survey": False}, {"scheme": "inversion"}, {"fraction_train": 0.5}, {"fraction_train": 0.5, "survey": False}],
    ids=str,
)
def test_one_seed_gives_one_result_whatever_the_nodes_ids(local_grid, key, options):
    def result(order, seed):
        strategy = AirComp(snr_db=1, seed=seed, fraction_evaluate=0, group_size=2, **options)
        model = start(strategy, local_grid(noisy_app(), [{key: n, "own": n} for n in order]))
        return model["w"].tolist(), [report.devices for report in strategy.reports.values()]

    first = result([0, 1, 2, 3], seed=1)
    assert first == result([2, 0, 3, 1], seed=1) != result([0, 1, 2, 3], seed=2)
    assert all({*devices} <= {0, 1, 2, 3} for devices in first[1])


def test_nodes_with_and_without_ids_and_with_the_same_id_all_count(local_grid):
    nodes = [{"own": 0}, {"own": 1, "device": 7}, {"own": 2, "device": 7}]
    strategy = DigitalAirComp(snr_db=60, signatures=True, survey=False, fraction_evaluate=0)
    ours = start(strategy, local_grid(noisy_app(), nodes), rounds=1)
    np.testing.assert_allclose(
        ours["w"], start(FedAvg(fraction_evaluate=0), local_grid(noisy_app(), nodes), rounds=1)["w"], atol=1e-4
    )
    assert strategy.reports[1].devices == [7, 100, 102]


@pytest.mark.parametrize("options", [{}, {"survey": False}, {"scheme": "inversion"}], ids=str)
def test_tied_arrays_cross_once_and_stay_tied_and_those_that_only_start_equal_part(local_grid, options):
    strategy = AirComp(snr_db=3, fraction_evaluate=0, **options)
    model = start(strategy, local_grid(noisy_app(tied=["alias"]), [{"own": 0}, {"own": 1}]), ["w", "alias", "twin"])
    np.testing.assert_array_equal(model["w"], model["alias"])
    assert np.abs(model["w"] - model["twin"]).max() > 0.01
    assert [report.link["frames"] for report in strategy.reports.values()] == [1 if "scheme" in options else 6] * 3


def test_in_a_scenario_a_second_name_for_the_layers_takes_no_airtime(tmp_path):
    from torch import nn

    class Aliased(nn.Module):
        def __init__(self):
            super().__init__()
            self.encoder = self.backbone = nn.Sequential(nn.Flatten(), nn.Linear(192, 10))

        def forward(self, images):
            return self.encoder(images)

    assert (
        run_scenario("quickstart", out=tmp_path, model=Aliased, num_server_rounds=1)["rounds"][0]["link"]["frames"]
        == 20
    )
    with np.load(tmp_path / "model.npz") as model:
        np.testing.assert_array_equal(model["encoder.1.weight"], model["backbone.1.weight"])


def test_the_log_says_what_is_free_and_what_is_padding(local_grid, caplog):
    caplog.set_level("INFO", "flwr")
    start(AnalogAirComp(fraction_evaluate=0, combining="best"), local_grid(noisy_app(), [{"own": 0}, {"own": 1}]))
    assert "Given for free: the best repeat (a genie)" in caplog.text
    assert caplog.text.count("300 values leave 94% of the frames") == 1
    with pytest.warns(UserWarning, match="640 values leave 88%"):
        measure_nmse(strategy="analog", values=640)


def test_a_folder_is_never_overwritten_and_never_silently_missing(local_grid, tmp_path):
    grid = local_grid(noisy_app(), [{"own": 0}, {"own": 1}])
    start(DigitalAirComp(fraction_evaluate=0, run_folder=tmp_path), grid)
    with pytest.raises(FileExistsError, match="already holds a run"):
        start(DigitalAirComp(run_folder=tmp_path), grid)

    def private(**options):
        return DifferentialPrivacyClientSideFixedClipping(DigitalAirComp(fraction_evaluate=0, **options), 0.0, 1.0, 2)

    with pytest.raises(AggregationError, match="put a Recorder around the wrapper"):
        start(private(run_folder=tmp_path / "inner"), grid)
    start(Recorder(private(snr_db=7), tmp_path / "outer"), grid)
    summary = json.loads((tmp_path / "outer" / "summary.json").read_text())
    assert (summary["settings"]["snr-db"], summary["airtime_seconds"]) == (7, pytest.approx(9 * 254e-6))


def test_a_callback_feeds_tensorboard_and_the_table_grows_with_the_run(tmp_path):
    from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
    from torch.utils.tensorboard import SummaryWriter

    lengths = []
    with SummaryWriter(tmp_path / "board") as board:

        def show(number, numbers):
            lengths.append(len(rows_of(tmp_path / "run" / "rounds.csv")))
            for name, value in numbers.items():
                board.add_scalar(name, value, number)

        summary = run_scenario("quickstart", out=tmp_path / "run", num_server_rounds=2, after_round=show)
    shown = EventAccumulator(str(tmp_path / "board")).Reload().Scalars("accuracy")
    assert [(each.step, each.value) for each in shown] == [
        (e["round"], pytest.approx(e["accuracy"])) for e in summary["rounds"]
    ]
    assert lengths == [1, 2]
    [origin] = summary["provenance"]
    assert origin["versions"]["numpy"] == np.__version__
    assert origin["versions"].keys() >= {"flwr-aircomp", "flwr", "torch", "numba"}
    assert (origin["values"], origin["trained_on"]) == (43_226, ["cpu"])
    assert origin["data_source"] == "scikit-learn"
    assert not {socket.gethostname(), getpass.getuser()} & {*json.dumps(origin).replace('"', " ").split()}
