import pytest
from federation import federation


def pytest_addoption(parser):
    parser.addoption("--devices", type=int, default=40, help="how many device containers to start")


@pytest.fixture(scope="session")
def deployment(request):
    """One federation that all tests share, since starting it is the slow part."""
    with federation(request.config.getoption("--devices")) as started:
        yield started


@pytest.fixture(scope="session")
def first_run(deployment):
    """The runner's exit status and the summary of a short, undisturbed quickstart."""
    return deployment.run("quickstart", "num-server-rounds=4"), deployment.summary("quickstart-001")
