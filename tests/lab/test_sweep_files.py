import pytest

from aircomp_lab.cli import main
from aircomp_lab.results.points import identity, kind_of
from aircomp_lab.scenario import Scenario
from aircomp_lab.sweeps.plan import Sweep
from aircomp_phy import Uplink

GRID = """title = "Résultats"
[settings]
snr-db = "-2:2:2"
decoder = "psud"
[[panels]]
channel = ["good", "bad"]
[[curves]]
label = "plain"
[[curves]]
label = "joint"
decoder = "fsjd"
"""


def sweep_of(tmp_path, text, **options):
    path = tmp_path / "grid.toml"
    path.write_text(text, **{"encoding": "utf-8"} | options)
    return Sweep.find(str(path))


def test_curves_override_panels_and_settings_and_every_list_multiplies(tmp_path):
    assert {(p.snr_db, p.channel, p.decoder) for p in sweep_of(tmp_path, GRID).points} == {
        (snr_db, channel, decoder)
        for snr_db in (-2, 0, 2)
        for channel in ("good", "bad")
        for decoder in ("psud", "fsjd")
    }


def test_a_file_saved_by_another_editor_reads_the_same(tmp_path):
    assert sweep_of(tmp_path, GRID, encoding="utf-8-sig", newline="\r\n") == sweep_of(tmp_path, GRID)


def test_keys_and_values_may_be_spelt_in_any_way(tmp_path):
    loose = GRID.replace('snr-db = "-2:2:2"', 'SNR_dB = [-2, "0", 2.0]').replace("psud", "PSUD")
    assert sweep_of(tmp_path, loose.replace("[settings]", "[Settings]")) == sweep_of(tmp_path, GRID)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "no [settings]"),
        ("[setings]", "did you mean settings"),
        ("snr-db = 3", "settings go under [settings]"),
        ("format = 5\n[settings]", "format 5"),
        ("y = 'accuracy'\n[settings]", "y must be one of sum-ber"),
        ("x = 'airtime'\n[settings]", "x must be a setting or one of sum-ber"),
        ("x = 'channel-k'\n[settings]", "x must be"),
        ("[[panels]]\nx = 'snr'", "did you mean snr-db"),
        ("along = ['bist']\n[settings]", "did you mean bits"),
        ("size = 'column'\n[settings]", "size must be one of"),
        ("bounds = true\n[settings]", "bounds needs"),
        ("x = 'snr'\n[settings]", "did you mean snr-db"),
        ("[settings]\nsnr-db = 3,5", "at line 2, column 11"),
        ("[settings]\nsnr-db = [3, nan]", "snr-db must be"),
        ("[settings]\nsnr-db = []", "snr-db must be"),
        ("[settings]\nsnr-db = 3\nSNR_dB = 4", "snr-db is given twice"),
        ("[settings]\ndecoder = 'fjsd'", "did you mean fsjd"),
        ("[settings]\nmodel = 'small-cnn'", "name a scenario"),
        ("[settings]\nscenario = 'quickstrat'", "did you mean quickstart"),
        ("[settings]\nscenario = 'quickstart'\nout = 'x'", "--out"),
        ("[settings]\nscenario = 'quickstart'\ndevices-per-round = 41", "devices-per-round"),
        ("[settings]\nscenario = 'quickstart'\ndevices = 5000", "devices must be"),
        ("[settings]\nseed = '0:999'\nsnr-db = '0:99'\nframes = '1:999'", "the limit is 10000"),
    ],
)
def test_a_bad_sweep_gets_one_line_before_any_work(tmp_path, capsys, text, cause):
    (tmp_path / "bad.toml").write_text(text)
    assert main(["sweep", str(tmp_path / "bad.toml"), "--out", str(tmp_path / "out")]) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert cause in line
    assert not (tmp_path / "out").exists()


def test_nmse_as_y_makes_nmse_points_and_a_flag_changes_only_the_view(tmp_path):
    sweep = sweep_of(tmp_path, f"y = 'NMSE'\n{GRID}")
    assert set(map(kind_of, sweep.points)) == {"nmse"}
    assert sweep.viewed({"y": "sum-ber"}).points == sweep.points


def test_a_panel_may_have_curves_and_an_x_of_its_own(tmp_path):
    text = "[[panels]]\ntitle = 'A'\nx = 'bits'\ncurves = [{label = 'own'}]\n[[panels]]\n[[curves]]\nlabel = 'all'"
    groups = sweep_of(tmp_path, text).groups
    assert [(each.panel, each.label, each.x) for each in groups] == [
        ("A", "own", "bits"),
        ("A", "all", "bits"),
        ("", "all", ""),
    ]


def test_the_schemes_in_a_panel_of_the_study_meet_the_same_noise():
    noises = {}
    for group in Sweep.find("nmse-by-airtime").groups:
        for point in group.points:
            devices = getattr(point, "devices_per_round", point.devices)
            (medium, _), *_ = Uplink(point, point.strategy, devices=devices, values=1).media(0, range(devices))
            assert medium.noise_power == pytest.approx(noises.setdefault(group.panel, medium.noise_power), rel=1e-4)


def test_the_bundled_figures_share_their_runs():
    names = ("accuracy-by-round", "accuracy-by-method", "accuracy-by-bits", "paper-to-ours")
    points = {name: set(map(identity, Sweep.find(name).points)) for name in names}
    assert points["accuracy-by-round"] < points["accuracy-by-method"]
    assert len(points["accuracy-by-round"] & points["accuracy-by-bits"]) == 2 + 6 + 6
    assert len(points["paper-to-ours"] & points["accuracy-by-round"]) == 3  # both readings, and one of its two ends


def test_a_copied_scenario_serves_a_copied_sweep(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    assert main(["copy", "Robust", "études/My run"]) == main(["copy", "full_size", "études"]) == 0
    assert "aircomp run 'études/My run'" in capsys.readouterr().out
    assert Scenario.find("études/My run").name == "my-run"
    file = tmp_path / "études" / "full-size.toml"
    file.write_text(file.read_text().replace('scenario = "robust"', 'scenario = "My run"'))
    assert Sweep.find(str(file)) == Sweep.find("full-size")
    assert main(["copy", "full-size", str(file)]) == 2
    assert "My run" in file.read_text()


@pytest.mark.parametrize(
    ("name", "target", "made"),
    [
        ("office", "mine", "mine/pyproject.toml"),
        ("office", "mine.toml", "mine.toml"),
        ("sweeps/office", "mine", "mine"),
        ("scenarios/lean", "mine", "mine/pyproject.toml"),
        ("lean", "mine", "mine/pyproject.toml"),
    ],
)
def test_a_scenario_and_a_sweep_of_one_name_can_both_be_copied(tmp_path, name, target, made):
    assert main(["copy", name, str(tmp_path / target)]) == 0
    assert (tmp_path / made).is_file()


def test_a_copied_sweep_brings_its_own_curves(tmp_path):
    assert main(["copy", "office", str(tmp_path / "mine.toml")]) == 0
    (file,) = Sweep.find(str(tmp_path / "mine.toml")).view.csv
    assert file.parent == tmp_path


def test_the_readmes_picture_shows_runs_of_the_study():
    assert set(Sweep.find("office-summary").points) < set(Sweep.find("office").points)
