"""A command-line flag for each setting."""

import argparse
from collections.abc import Iterable, Mapping
from pathlib import Path

from aircomp_phy.support.schema import Setting, Settings
from aircomp_phy.support.sources import look_in

from .typed import parse_overrides, users_path

_ALIASES = {"devices-per-round": "devices"}
JOBS = Setting(0, "Points to measure at once. Default: as many as the cores allow.", low=0, high=1024)


def add_setting_flags(
    parser: argparse.ArgumentParser,
    kind: type[Settings],
    keys: Iterable[str] | None = None,
    defaults: Mapping[str, str] | None = None,
) -> None:
    """Add ``--key VALUE`` for these keys, by default all, and ``--set KEY=VALUE``. Both are checked later."""
    definitions = kind.definitions()
    for key in keys or definitions:
        definition = definitions[key]
        switch = isinstance(definition.default, bool)
        parser.add_argument(
            f"--{key}",
            *(f"--{alias}" for alias, meant in _ALIASES.items() if meant == key),
            dest=f"setting {key}",
            nargs="?" if switch else None,
            const="true" if switch else None,
            metavar="|".join(definition.choices + ("MODULE:NAME",) * definition.names_a_part)
            or ("true|false" if switch else "TEXT" if isinstance(definition.default, str) else "N"),
            help=f"{definition.meaning} Default: {str((defaults or {}).get(key, definition.default)).lower()}.",
        )
    parser.add_argument(
        "--set", action="append", default=[], metavar="KEY=VALUE", help="Any setting above, or of your own part."
    )


def add_sweep_flags(parser: argparse.ArgumentParser, default_folder: str) -> None:
    """Add the flags that `run_sweeps` reads."""
    parser.add_argument("--out", type=users_path, metavar="DIR", help=f"Default: results/{default_folder}.")
    parser.add_argument("--estimate", action="store_true", help="Say how long it would take, and stop.")
    parser.add_argument(
        "--cluster", metavar="HOST:PORT", help="The head of a Ray cluster to measure on. Default: this machine."
    )
    parser.add_argument("--jobs", default=JOBS.default, metavar="N", help=JOBS.meaning)


def given_settings(arguments: argparse.Namespace) -> dict[str, str]:
    """The settings that were given, by key. A part of the user's own may lie in the working folder."""
    look_in(Path.cwd())
    flags = {
        name.removeprefix("setting "): value
        for name, value in vars(arguments).items()
        if name.startswith("setting ") and value is not None
    }
    return flags | {_ALIASES.get(key, key): value for key, value in parse_overrides(arguments.set).items()}
