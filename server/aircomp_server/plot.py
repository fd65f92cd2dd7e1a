"""The picture of a run: accuracy and SUM BER by round."""

from collections.abc import Mapping, Sequence
from typing import IO, Any

from .settings import RunSettings


def plot_rounds(rounds: Sequence[Mapping[str, Any]], settings: RunSettings, file: IO[bytes]) -> None:
    """Write a PNG of the entries of ``summary.json``'s ``rounds``."""
    from matplotlib.figure import Figure
    from matplotlib.ticker import MaxNLocator

    figure = Figure(figsize=(7, 5.5), layout="constrained")
    learning, errors = figure.subplots(2, sharex=True)
    link = "" if settings.strategy == "ideal" else f", {settings.channel} channel at {settings.snr_db:g} dB"
    figure.suptitle(f"{settings.model} on {settings.dataset}: {settings.strategy}{link}")

    learning.plot([entry["round"] for entry in rounds], [100 * entry["accuracy"] for entry in rounds], ".-")
    learning.set(ylabel="Test accuracy (%)", ylim=(0, 100))

    rates = {entry["round"]: entry["sum_ber"] for entry in rounds if entry["sum_ber"] is not None}
    if rates:
        errors.plot(list(rates), list(rates.values()), ".-", color="C3", clip_on=False)
        errors.set_yscale("symlog", linthresh=1e-6)  # so that a round without errors shows, at 0
        errors.set_ylim(0, 1)
    else:
        errors.text(0.5, 0.5, "No bits were sent", ha="center", va="center", transform=errors.transAxes)
        errors.set_yticks([])
    errors.set(xlabel="Round", ylabel="SUM BER")
    errors.xaxis.set_major_locator(MaxNLocator(integer=True))
    for axes in (learning, errors):
        axes.grid(alpha=0.3)
    figure.savefig(file, format="png", dpi=120)
