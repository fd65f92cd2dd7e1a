import pytest

from aircomp_lab.deploy.runner import read_settings
from aircomp_lab.scenario import Scenario
from aircomp_phy import SettingError


def test_settings_are_words_quoted_as_in_a_shell_and_never_run():
    settings = read_settings(Scenario.find("quickstart"), """snr-db=-2  resume=true out='results/a $(b); c'""")
    assert (settings.snr_db, settings.resume, settings.out) == (-2, True, "results/a $(b); c")
    assert settings.dataset == "digits"


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ("out='results/a", "no closing quotation"),
        ("snr-db 3", "KEY=VALUE"),
        ("snr=3", "did you mean snr-db"),
        ("out=/tmp/lost", "out must be a folder in results/"),
        ("out=results/../tmp", "out must be a folder in results/"),
        ("data-dir=/my/data", "set AIRCOMP_DATA"),
    ],
)
def test_what_cannot_work_is_refused_before_the_run(changes, message):
    with pytest.raises(SettingError, match=message):
        read_settings(Scenario.find("quickstart"), changes)
