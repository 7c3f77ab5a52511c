import re

import matplotlib.pyplot as plt
import pytest
from helpers import ROOT

import hawkestorch as ht

pytest.importorskip("hydra")

from benchmarks.picture import GUIDES, run_page

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
every_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.relative_to(ROOT).as_posix())


@every_page
def test_the_code_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    plt.switch_backend("agg")
    run_page(page)
    plt.close("all")
    if page in GUIDES:
        assert (tmp_path / f"{page.stem}.png").exists()


@every_page
def test_the_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\(([\w./-]*)(?:#([\w-]+))?\)", page.read_text(encoding="utf-8")):
        file = page.parent / target if target else page
        assert file.exists(), target
        if anchor:
            titles = re.findall(r"^#+ (.*)", file.read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", title).lower().replace(" ", "-") for title in titles]


def test_every_public_name_has_an_entry_with_an_example():
    text = "\n".join(page.read_text(encoding="utf-8") for page in (ROOT / "docs/reference").glob("*.md"))
    sections = {section.split()[0]: section for section in text.split("\n## ")[1:]}
    for name in ht.__all__:
        members = getattr(getattr(ht, name), "__all__", None)
        for each in [name] if members is None else [f"{name}.{member}" for member in members]:
            assert f"::: ht.{each}" in sections[each] and f"ht.{each}" in sections[each].split("```python")[1], each
