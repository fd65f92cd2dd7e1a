"""A model ten times the size of ShuffleNet V2, through the mod and the strategy: its time and its memory."""

import functools
import logging
import tracemalloc
from collections.abc import Iterator
from typing import cast

import numpy as np
from flwr.app import ArrayRecord, ConfigRecord, Context, Message, MetricRecord, RecordDict
from flwr.clientapp import ClientApp
from flwr.clientapp.typing import ClientAppCallable
from flwr.serverapp import Grid

from aircomp_client import over_the_air
from aircomp_phy.frame.waveform import SAMPLES
from aircomp_server import DigitalAirComp

from ..sweeps.local_grid import LocalGrid
from .link import ROUND, laplacian_updates
from .timing import Figure, median_seconds, thread_counts


def large_model(values: int = ROUND.values) -> Iterator[Figure]:
    """Time two devices at the default settings. Memory is measured in a separate round, since tracing is slow."""
    logging.getLogger("flwr").setLevel(logging.WARNING)
    jobs = {times: functools.partial(_round, times * values) for times in (1, 10)}
    seconds = median_seconds(jobs, repeats=1)
    for times, job in jobs.items():
        tracemalloc.start()
        waveform_bytes = job()
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        yield Figure(f"{times} x ShuffleNet V2", seconds[times], "s", thread_counts()[-1])
        yield Figure(f"{times} x ShuffleNet V2, both waveforms", waveform_bytes / 2**20, "MiB")
        yield Figure(f"{times} x ShuffleNet V2, all other memory", (peak - waveform_bytes) / 2**20, "MiB")
    yield Figure("time, 10 x over 1 x", seconds[10] / seconds[1], "times", thread_counts()[-1])


def _round(values: int) -> int:
    """Average two models of one tensor each, and return the size of their waveforms."""
    models = laplacian_updates(values)
    sizes: list[int] = []

    def weigh_waveform(message: Message, context: Context, call_next: ClientAppCallable) -> Message:
        reply = call_next(message, context)
        sizes.extend(len(each[SAMPLES].data) for each in reply.content.array_records.values() if SAMPLES in each)
        return reply

    app = ClientApp(mods=[weigh_waveform, over_the_air])

    @app.train()
    def train(message: Message, context: Context) -> Message:
        model = ArrayRecord([models[int(context.node_config["device"])]])
        return Message(RecordDict({"arrays": model, "metrics": MetricRecord({"num-examples": 1})}), reply_to=message)

    grid = cast(Grid, LocalGrid(app, [{"device": 0}, {"device": 1}]))
    strategy = DigitalAirComp(survey=False)
    messages = strategy.configure_train(1, ArrayRecord([np.zeros(values, np.float32)]), ConfigRecord(), grid)
    strategy.aggregate_train(1, grid.send_and_receive(messages))
    return sum(sizes)
