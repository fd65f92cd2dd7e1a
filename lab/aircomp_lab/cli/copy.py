"""``aircomp copy``: a bundled scenario or sweep, to edit."""

import re
import shlex
import tomllib
from pathlib import Path

import click

from ..bundled import PROJECT_FILE, bundled_scenarios, bundled_sweeps, pick
from ..typed import users_path
from .flags import Command


@click.command(cls=Command)
@click.argument("name")
@click.argument("target", required=False, type=users_path)
def command(name: str, target: Path | None) -> int:
    """Copy the bundled scenario or sweep NAME to the new folder or file TARGET, which by default has the same name.

    `aircomp list` shows the names. To choose between two alike, write scenarios/NAME or sweeps/NAME.

    \b
    # Copy a scenario into a new folder
    aircomp copy quickstart my-study
    # Copy a sweep into a new file
    aircomp copy signatures mine.toml
    """
    source = _original(name, target)
    target = target or Path(source.name)
    # Only the text is copied, so the copy is writable even where the install is not.
    if source.is_dir():
        file = target / PROJECT_FILE
        text = _renamed((source / PROJECT_FILE).read_text(encoding="utf-8"), target.resolve().name)
    else:
        file = target = target / source.name if target.is_dir() else target
        text = source.read_text(encoding="utf-8")
    if file.exists():
        raise ValueError(f"{file} exists already; name another target")
    file.parent.mkdir(parents=True, exist_ok=True)
    file.write_text(text, encoding="utf-8")
    if (curves := tomllib.loads(text).get("csv")) and not file.with_name(curves).exists():
        file.with_name(curves).write_bytes(source.with_name(curves).read_bytes())
    print(f"Edit {file}, then: aircomp {'run' if source.is_dir() else 'sweep'} {shlex.quote(str(target))}")
    return 0


def _original(name: str, target: Path | None) -> Path:
    """A name that is both a scenario and a sweep means the scenario, unless the target is a TOML file."""
    kinds = {"scenarios": bundled_scenarios(), "sweeps": bundled_sweeps()}
    kind, _, bare = name.partition("/")
    if kind in kinds:
        return pick(bare.removesuffix(".toml").rstrip("/"), kinds[kind], "not one of")
    means_sweep = target is not None and target.suffix == ".toml"
    both = kinds["scenarios"] | kinds["sweeps"]
    return pick(name, both if means_sweep else both | kinds["scenarios"], "not one of")


def _renamed(project: str, folder: str) -> str:
    """Name the app after its folder, if Flower allows that name, since run folders take the app's name."""
    name = re.sub(r"[^a-z0-9]+", "-", folder.lower()).strip("-")
    if not re.fullmatch(r"[a-z][a-z0-9-]{0,31}", name):
        return project
    return re.sub(r'(?m)^name = ".*"$', f'name = "{name}"', project, count=1)
