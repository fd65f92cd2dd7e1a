"""Scenarios: Flower apps whose run config holds a run's settings."""

import codecs
import os
import tomllib
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import tomli_w
from flwr.cli.build import build_fab_from_files
from flwr.cli.utils import collect_files

from aircomp_phy.schema import canonical
from aircomp_server.settings import RunSettings

PROJECT_FILE = "pyproject.toml"


def bundled_scenarios() -> dict[str, Path]:
    """The folders of the scenarios that come with the project, by name: in a wheel, or in a checkout."""
    package = Path(__file__).parent
    home = package / "scenarios" if (package / "scenarios").is_dir() else package.parents[1] / "scenarios"
    return {file.parent.name: file.parent for file in sorted(home.glob(f"*/{PROJECT_FILE}"))}


@dataclass(frozen=True)
class Scenario:
    """A scenario's folder, with its ``pyproject.toml`` read."""

    folder: Path
    project: dict[str, Any]

    @classmethod
    def find(cls, name: str) -> "Scenario":
        """Open a folder that holds a ``pyproject.toml``, that file itself, or a bundled scenario by name."""
        path = Path(os.path.expanduser(name))
        folder = path.parent if path.name == PROJECT_FILE else path
        if not (folder / PROJECT_FILE).is_file():
            bundled = bundled_scenarios()
            if (key := canonical(name).replace("-", "_")) not in bundled:
                raise ValueError(f"{name!r} is neither a folder with a {PROJECT_FILE} nor one of {', '.join(bundled)}")
            folder = bundled[key]
        return cls(folder, _read_project(folder / PROJECT_FILE))

    @property
    def name(self) -> str:
        """The Flower app's name."""
        return str(self.project["project"]["name"])

    def settings(self, overrides: dict[str, Any]) -> RunSettings:
        """The scenario's settings with ``overrides`` on top, checked."""
        config = self.project["tool"]["flwr"]["app"].get("config", {})
        return RunSettings.from_config({**config, **overrides})

    def bundle(self, settings: RunSettings) -> bytes:
        """The Flower App Bundle whose run config is ``settings``. The folder is left as it is."""
        flwr = self.project["tool"]["flwr"]
        project = self.project | {"tool": {"flwr": {"app": flwr["app"] | {"config": settings.to_config()}}}}
        files: dict[str, bytes | Path] = {**collect_files(self.folder)}
        files[PROJECT_FILE] = tomli_w.dumps(project).encode()
        return build_fab_from_files(files)[0]


def _read_project(path: Path) -> dict[str, Any]:
    raw = path.read_bytes()
    encoding = "utf-16" if raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)) else "utf-8-sig"
    try:
        project = tomllib.loads(raw.decode(encoding))
    except ValueError as error:
        raise ValueError(f"{path} is not valid TOML: {error}") from None
    match project:
        case {"project": {"name": str()}, "tool": {"flwr": {"app": {"components": dict()}}}}:
            return project
    raise ValueError(f"{path} is not a Flower app: it needs [project] and [tool.flwr.app.components]")
