"""Linear regression with NumPy alone: ``flwr run examples/numpy_app --stream``.

It is a plain Flower app but for the two lines that end in "was".
"""

import numpy as np
from flwr.app import ArrayRecord, ConfigRecord, Context, Message, MetricRecord, RecordDict
from flwr.clientapp import ClientApp
from flwr.serverapp import Grid, ServerApp

from aircomp_client import over_the_air
from aircomp_server import DigitalAirComp

TRUE_WEIGHTS = np.linspace(-2, 2, 50)
NOISE = 0.1

client = ClientApp(mods=[over_the_air])  # was: ClientApp()
server = ServerApp()


def load_data(context: Context) -> tuple[np.ndarray, np.ndarray]:
    """This node's own inputs and targets."""
    random = np.random.default_rng(int(context.node_config["partition-id"]))
    inputs = random.normal(size=(200, len(TRUE_WEIGHTS)))
    return inputs, inputs @ TRUE_WEIGHTS + random.normal(0, NOISE, len(inputs))


@client.train()
def train(message: Message, context: Context) -> Message:
    inputs, targets = load_data(context)
    (weights,) = message.content.array_records["arrays"].to_numpy_ndarrays()
    rate = message.content.config_records["config"]["learning-rate"]
    for _ in range(10):
        weights = weights - rate * (inputs.T @ (inputs @ weights - targets)) / len(inputs)
    metrics = MetricRecord({"num-examples": len(inputs)})
    return Message(RecordDict({"arrays": ArrayRecord([weights]), "metrics": metrics}), reply_to=message)


@client.evaluate()
def evaluate(message: Message, context: Context) -> Message:
    inputs, targets = load_data(context)
    (weights,) = message.content.array_records["arrays"].to_numpy_ndarrays()
    metrics = MetricRecord({"rms-error": float(np.std(inputs @ weights - targets)), "num-examples": len(inputs)})
    return Message(RecordDict({"metrics": metrics}), reply_to=message)


@server.main()
def main(grid: Grid, context: Context) -> None:
    rounds = int(context.run_config["num-server-rounds"])
    strategy = DigitalAirComp()  # was: FedAvg()
    result = strategy.start(
        grid,
        ArrayRecord([np.zeros_like(TRUE_WEIGHTS)]),
        rounds,
        train_config=ConfigRecord({"learning-rate": context.run_config["learning-rate"]}),
    )
    print(f"final RMS error {result.evaluate_metrics_clientapp[rounds]['rms-error']:.4f}")
