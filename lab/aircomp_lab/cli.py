"""The ``aircomp`` command. A subcommand's module is imported only when it is called, so help is instant."""

import argparse
import importlib
import re
import sys
from collections.abc import Callable, Sequence

# Each name is a module in `commands` with `add_arguments(parser)` and `execute(arguments) -> exit status`.
COMMANDS = {
    "run": "train a scenario on Flower's runtime",
    "ber": "measure error rates through the whole waveform chain",
    "sweep": "measure a grid of error rates or training runs from a TOML file",
    "plot": "draw runs, sweeps and error rates together",
    "reproduce": "regenerate the paper's figures",
    "copy": "copy a bundled scenario or sweep, to edit it",
    "record": "write a device's frames, or the server's samples, as SigMF",
    "decode": "decode the sums in a SigMF recording",
    "bench": "time each stage of the link and each decoder",
}
_BAD_INPUT = 2
_INTERRUPTED = 130


def _join_negative_values(words: Sequence[str]) -> list[str]:
    """Turn ``--snr-db -4,0`` into ``--snr-db=-4,0``, which argparse would otherwise take for a flag."""
    joined: list[str] = []
    for word in words:
        if joined and re.match(r"-[\d.]", word) and re.fullmatch(r"--[\w-]+", joined[-1]):
            joined[-1] += f"={word}"
        else:
            joined.append(word)
    return joined


def exit_status(command: Callable[[], int]) -> int:
    """Run a command. Bad input and Ctrl-C end in one line on standard error."""
    try:
        return command()
    except (ValueError, OSError) as error:
        print(f"aircomp: {error}", file=sys.stderr)
        return _BAD_INPUT
    except KeyboardInterrupt:
        print("aircomp: interrupted", file=sys.stderr)
        return _INTERRUPTED


def _dispatch(words: list[str]) -> int:
    parser = argparse.ArgumentParser(prog="aircomp", description="Federated learning over the air.")
    subparsers = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, summary in COMMANDS.items():
        subparser = subparsers.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        if words[:1] == [name]:
            command = importlib.import_module(f"aircomp_lab.commands.{name}")
            command.add_arguments(subparser)
    arguments = parser.parse_args(words)
    return int(command.execute(arguments))


def main(argv: Sequence[str] | None = None) -> int:
    """Run one subcommand and return its exit status."""
    return exit_status(lambda: _dispatch(_join_negative_values(sys.argv[1:] if argv is None else argv)))
