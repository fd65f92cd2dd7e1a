"""The ``aircomp`` command. A subcommand's module is imported only when it is called, so help is instant."""

import argparse
import importlib
import importlib.metadata
import re
import sys
import warnings
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any, NoReturn

# Each name is a module in `commands` with `add_arguments(parser)` and `execute(arguments) -> exit status`.
COMMANDS = {
    "run": "train a scenario on Flower's runtime",
    "ber": "measure error rates through the whole waveform chain",
    "nmse": "measure the error of the mean under any scheme, without training",
    "sweep": "measure a grid of error rates, NMSEs or training runs from a TOML file",
    "compare": "train a scenario under several schemes, on equal terms",
    "plot": "draw runs, sweeps and error rates together",
    "reproduce": "regenerate the paper's figures",
    "copy": "copy a bundled scenario or sweep, to edit it",
    "record": "write a device's frames, or the server's samples, as SigMF",
    "decode": "decode the sums in a SigMF recording",
    "bench": "time each stage of the link and each decoder",
}
_FAILED = 1
_BAD_INPUT = 2
_INTERRUPTED = 130


class _Parser(argparse.ArgumentParser):
    """Its errors are one line, as all others are."""

    def error(self, message: str) -> NoReturn:
        raise ValueError(f"{message}; see {self.prog} --help")


def _tidy(words: Sequence[str]) -> list[str]:
    """Spell flags as the parser does, and join a negative value to its flag, or it would be taken for one.

    >>> _tidy(["BER", "--SNR_dB", "-4,0", "--out=My_Runs"])
    ['ber', '--snr-db=-4,0', '--out=My_Runs']
    """
    tidied: list[str] = []
    for word in words:
        if tidied and re.match(r"-[\d.]", word) and re.fullmatch(r"--[\w-]+", tidied[-1]):
            tidied[-1] += f"={word}"
        else:
            name = r"^--[\w-]+(?==|$)" if tidied else r"^.*"
            tidied.append(re.sub(name, lambda match: match[0].lower().replace("_", "-"), word))
    return tidied


def _unknown(kind: str, word: str, known: Iterable[str]) -> ValueError:
    from aircomp_phy.support.errors import suggest

    return ValueError(f"unknown {kind} {word!r}{suggest(word.partition('=')[0], known) or '; see --help'}")


def exit_status(command: Callable[[], int]) -> int:
    """Run a command. Bad input and Ctrl-C end in one line, and a fault in a user's part in its traceback."""
    try:
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            return command()
    except Exception as error:
        parts = sys.modules.get("aircomp_phy.support.parts")  # if nothing has loaded it, no part can be at fault
        if parts and (traceback := parts.users_traceback(error)):
            print(f"aircomp: {traceback}", file=sys.stderr)
            return _FAILED
        if isinstance(error, MemoryError):
            print(f"aircomp: out of memory: {str(error) or 'ask for fewer devices, values or points'}", file=sys.stderr)
            return _FAILED
        if not isinstance(error, ValueError | OSError):
            raise
        print(f"aircomp: {error}", file=sys.stderr)
        return _BAD_INPUT
    except KeyboardInterrupt:
        print("aircomp: interrupted", file=sys.stderr)
        return _INTERRUPTED


def _show_warning(
    message: Warning | str, category: type[Warning], filename: str, lineno: int, *_: Any, **__: Any
) -> None:
    """The command's own warnings are one line. Those of a user's part or of a library say where they arose."""
    is_own = Path(filename).is_relative_to(Path(__file__).parent)
    text = f"warning: {message}\n" if is_own else warnings.formatwarning(message, category, filename, lineno)
    sys.stderr.write(text)


def _version() -> str:
    try:
        return importlib.metadata.version("flwr-aircomp")
    except importlib.metadata.PackageNotFoundError:  # the source is on the module path, and was never installed
        return "(not installed)"


def _dispatch(words: list[str]) -> int:
    parser = _Parser(prog="aircomp", description="Federated learning over the air.")
    parser.add_argument("--version", action="version", version=f"%(prog)s {_version()}")
    subparsers = parser.add_subparsers(required=True, metavar="COMMAND")
    parsers = {
        name: subparsers.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        for name, summary in COMMANDS.items()
    }
    if not words or words[0].startswith("-"):
        parser.parse_args(words)  # shows the help or the version, or asks for a command
    if words[0] not in COMMANDS:
        raise _unknown("command", words[0], COMMANDS)
    command, own = importlib.import_module(f"aircomp_lab.commands.{words[0]}"), parsers[words[0]]
    command.add_arguments(own)
    arguments, rest = own.parse_known_intermixed_args(words[1:])
    if rest:
        raise _unknown("argument", rest[0], re.findall(r"--[\w-]+", own.format_usage()))
    return int(command.execute(arguments))


def main(argv: Sequence[str] | None = None) -> int:
    """Run one subcommand and return its exit status."""
    return exit_status(lambda: _dispatch(_tidy(sys.argv[1:] if argv is None else argv)))
