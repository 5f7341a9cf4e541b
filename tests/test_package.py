"""The package as a whole: its layout, and what it prints."""

import ast
import io
import re
import sys
from pathlib import Path

import pytest

import torchmanifold_bayes as tmb
from tests.support import BRIEF, QUIET, spiked

PACKAGE = Path(tmb.__file__).parent
MODEL_LAYERS = [
    "priors",
    "likelihoods",
    "intake",
    "starts",
    "sweeps",
    "densities",
    "released",
    "base",
    "templates",
    "variants",
]


def test_the_models_machinery_imports_one_way():
    for level, layer in enumerate(MODEL_LAYERS):
        for path in (PACKAGE / "models" / layer).glob("*.py"):
            imports = [
                node for node in ast.walk(ast.parse(path.read_text())) if getattr(node, "level", 0) == 2
            ]
            used = {(node.module or node.names[0].name).partition(".")[0] for node in imports}
            assert used <= set(MODEL_LAYERS[:level]), path


def test_one_file_uses_torchs_private_interface():
    private = re.compile(
        r"torch(\.\w+)*\._[a-zA-Z]|\._(parameters|buffers|modules|version|schema|validate_args)\b"
    )
    assert [path.name for path in PACKAGE.rglob("*.py") if private.search(path.read_text())] == [
        "_torch_private.py"
    ]


@pytest.mark.parametrize("route", [tmb.sample, tmb.fit_map, tmb.fit_vi, tmb.fit_laplace])
def test_progress_in_a_log_is_a_few_lines(route, capsys):
    route(tmb.models.PPCA(6, 1), spiked(), seed=0, **({} if route is tmb.sample else {"steps": 50}))
    printed = capsys.readouterr().err
    assert 0 < len(printed.splitlines()) < 8 and "\r" not in printed


def test_summaries_print_on_a_cp1252_console(monkeypatch):
    pd = pytest.importorskip("pandas")
    X, console = (
        pd.DataFrame(spiked().numpy(), columns=list("αβγδεζ")),
        io.TextIOWrapper(io.BytesIO(), "cp1252"),
    )
    fits = (
        tmb.sample(tmb.models.PPCA(6, 1), X, **BRIEF),
        tmb.fit_vi(tmb.models.PPCA(6, 1), X, steps=2, **QUIET).sample(20),
    )
    monkeypatch.setattr(sys, "stdout", console)
    for posterior in fits:
        print(posterior, posterior.summary(), posterior.diagnose(), flush=True)
    assert console.buffer.getvalue().count(rb"mean[\u03b1]") == 2


def test_plots_and_summaries_number_components_alike():
    posterior = tmb.sample(tmb.models.PPCA(6, 2), spiked(), **BRIEF)
    assert posterior.summary("scales").labels == [
        f"scales[{j:.0f}]" for j in tmb.plots.scree(posterior).get_xticks()
    ]
    assert tmb.plots.loadings(posterior).get_legend_handles_labels()[1] == ["component 0", "component 1"]
