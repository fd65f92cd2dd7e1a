import re
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def anchors(page):
    headings = re.findall(r"(?m)^#+ (.*)", page.read_text())
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_every_link_leads_somewhere(page):
    for file, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / file if file else page
        assert target.exists()
        assert not anchor or anchor in anchors(target)


def test_the_map_of_the_paper_names_files_that_exist():
    folder, names = ROOT, re.findall(r"`([^`]+\.(?:py|toml))`", (ROOT / "docs" / "paper.md").read_text())
    assert names
    for name in names:
        folder = (ROOT / name).parent if "/" in name else folder
        assert (folder / Path(name).name).is_file()


def test_the_sweep_in_the_manual_has_its_fifteen_points(tmp_path):
    from aircomp_lab.sweeps.plan import Sweep

    (text,) = re.findall(r"(?s)```toml\n(.*?)```", (ROOT / "docs" / "sweeps.md").read_text())
    (tmp_path / "mine.toml").write_text(text)
    assert len(Sweep.find(str(tmp_path / "mine.toml")).points) == 5 * 3
