import shutil

import pytest

from aircomp_lab.deploy.runner import find_scenario, read_settings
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


def test_the_scenario_is_the_default_a_name_or_the_mounted_folder(tmp_path):
    mounted = shutil.copytree(Scenario.find("robust").folder, tmp_path / "mounted")
    assert find_scenario("", "", mounted).name == "near-realistic"
    assert find_scenario("quickstart", "", mounted).name == "quickstart"
    assert find_scenario("", "/home/me/mine", mounted).folder == mounted


@pytest.mark.parametrize(
    ("name", "host_folder", "message"),
    [
        ("/home/me/mine", "", "set SCENARIO_DIR instead"),
        ("quickstart", "./mine", "not both"),
        ("", "./mine", "./mine has none"),
    ],
)
def test_a_scenario_that_cannot_be_meant_is_refused(tmp_path, name, host_folder, message):
    with pytest.raises(SettingError, match=message):
        find_scenario(name, host_folder, tmp_path)
