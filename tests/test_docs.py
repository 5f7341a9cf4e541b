import functools
import re
import shutil
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

import torchmanifold_bayes as tmb

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


@pytest.mark.parametrize(
    "page", [page for page in PAGES if "```python" in page.read_text("utf-8")], ids=lambda page: page.stem
)
def test_the_code_runs(page, tmp_path, monkeypatch):
    if page.stem == "answers":  # Its eight fits take five minutes in full.
        monkeypatch.setattr(tmb, "sample", functools.partial(tmb.sample, chains=2, warmup=15, draws=20))
    monkeypatch.chdir(tmp_path)
    if "nutrimouse.csv" in page.read_text("utf-8").partition("```python")[2]:
        if not (source := ROOT.parent / "shared" / "data" / "nutrimouse.csv").exists():
            pytest.skip("the mice are not here")
        shutil.copy(source, tmp_path)
    namespace = {"__name__": "page"}
    exec("\n".join(re.findall(r"```python\n(.*?)```", page.read_text("utf-8"), re.S)), namespace)
    plt.close("all")
    assert "tmb" in namespace


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\(([\w./-]+)(?:#[\w-]+)?\)", page.read_text("utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []
