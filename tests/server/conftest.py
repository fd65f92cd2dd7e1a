import numpy as np
import pytest
from flwr.app import Array, ArrayRecord, Message, MetricRecord, RecordDict
from flwr.clientapp import ClientApp


@pytest.fixture
def federate(local_grid):
    """Run a strategy on an app made of ``train(model, config, node) -> (arrays, examples)``. Return each model."""

    def run(strategy, train, model, *, mods=(), nodes=2, rounds=1, **options):
        app = ClientApp(mods=list(mods))

        @app.train()
        def _(message, context):
            given = {name: array.numpy() for name, array in message.content["arrays"].items()}
            trained, examples = train(given, message.content["config"], context.node_config["node"])
            arrays = ArrayRecord({name: Array(np.asarray(array)) for name, array in trained.items()})
            content = {"arrays": arrays, "metrics": MetricRecord({"num-examples": examples})}
            return Message(RecordDict(content), reply_to=message)

        models = []
        strategy.start(
            local_grid(app, [{"node": node} for node in range(nodes)]),
            ArrayRecord({name: Array(array) for name, array in model.items()}),
            rounds,
            evaluate_fn=lambda _, arrays: models.append({name: array.numpy() for name, array in arrays.items()}),
            **options,
        )
        return models

    return run
