"""The scenarios' ServerApp."""

import sys

from flwr.app import Context
from flwr.serverapp import Grid, ServerApp

from aircomp_phy import SettingError
from aircomp_task import DataError

from .console import ERROR, say
from .run_folder import RunFolderError
from .settings import RunSettings
from .training import run

app = ServerApp()


@app.main()
def main(grid: Grid, context: Context) -> None:
    """Check the run config, then train. What a user can mend ends the run with one line."""
    try:
        run(grid, RunSettings.from_config(context.run_config), scenario=grid.run.fab_id.rpartition("/")[2])
    except (SettingError, DataError, RunFolderError, OSError) as error:
        say(f"{ERROR}{error}")
        sys.tracebacklimit = 0  # Flower logs the exception that fails the run; this process runs no other
        raise
