"""The package as a whole: its layout, and what it prints."""

import ast
import graphlib
import io
import re
import sys
import types
from pathlib import Path

import pytest

import torchmanifold_bayes as tmb
from tests.support import BRIEF, QUIET, spiked
from torchmanifold_bayes.inference.progress import Progress

PACKAGE = Path(tmb.__file__).parent
LAYERS = {
    "": "_torch_private recording _checks _constants _memory _random native tables geometry distributions parameters "
    "posterior inference kernels nn models plots reporting estimators _released",
    "native": "runtime vectors fused interpreter sweeps layers",
    "inference": "routing modes mcmc",
    "inference.mcmc": "base dynamics adaptation mode_jumping kernels driver",
    "models": "priors likelihoods intake starts blocks sweeps coordinates densities routes released base templates variants",
}
"""In each folder, the parts that may import only those before them. A part is a folder or a file."""


def module_name(path):
    return ".".join(path.relative_to(PACKAGE).with_suffix("").parts).removesuffix("__init__").rstrip(".")


def import_graph():
    """What each module imports of the package, wherever in the file and even if only for its types."""
    paths = {module_name(path): path for path in PACKAGE.rglob("*.py")}
    graph = {name: set() for name in paths}
    for name, path in paths.items():
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.level:
                folder = path.relative_to(PACKAGE).parts[: -node.level]
                base = ".".join([*folder, *[node.module] * bool(node.module)])
                wholes = (f"{base}.{alias.name}".lstrip(".") for alias in node.names)
                graph[name] |= {whole if whole in paths else base for whole in wholes}
    return graph


def upward_imports(graph):
    for folder, parts in LAYERS.items():
        parts = [f"{folder}.{part}".lstrip(".") for part in parts.split()]
        assert set(parts) <= set(graph)
        levels = {
            name: i for i, part in enumerate(parts) for name in graph if f"{name}.".startswith(f"{part}.")
        }
        yield from ((a, b) for a in levels for b in graph[a] if levels.get(b, -1) > levels[a])


def test_text_files_are_read_and_written_as_utf8():
    """Windows would take another encoding."""
    folders = PACKAGE, *(PACKAGE.parent / name for name in ("tests", "benchmarks", "examples"))
    for path in (path for folder in folders for path in folder.rglob("*.py")):
        for node in ast.walk(ast.parse(path.read_bytes())):
            if isinstance(node, ast.Call) and getattr(node.func, "attr", "") in ("read_text", "write_text"):
                assert "utf-8" in ast.unparse(node), f"{path}:{node.lineno}"


def test_a_notebook_without_widgets_gets_a_bar_and_no_warning(monkeypatch, recwarn):
    shell = types.SimpleNamespace(config={"IPKernelApp": {}})
    monkeypatch.setitem(sys.modules, "ipykernel", types.ModuleType("ipykernel"))
    monkeypatch.setitem(sys.modules, "IPython", types.SimpleNamespace(get_ipython=lambda: shell))
    monkeypatch.setitem(sys.modules, "ipywidgets", None)
    for name in ("tqdm.auto", "tqdm.autonotebook", "tqdm.notebook"):
        monkeypatch.delitem(sys.modules, name, raising=False)
    with Progress(True, "sampling", 3) as progress:
        assert progress.bar is not None and not recwarn


def test_imports_point_down_the_layers():
    graph = import_graph()
    assert not list(upward_imports(graph))
    graph["models.base"].add("models.templates.latent")
    graph["native.vectors.lanes"].add("native.sweeps.spiked")
    assert len(list(upward_imports(graph))) == 2


def test_every_folder_has_its_place_in_the_layers():
    for folder, parts in LAYERS.items():
        found = {path.parent.name for path in PACKAGE.joinpath(*folder.split(".")).glob("*/__init__.py")}
        assert found - {"workflows"} <= set(parts.split())


def test_no_imports_go_in_a_circle():
    graph = import_graph()
    graphlib.TopologicalSorter(graph).prepare()
    graph["parameters.target"].add("parameters.invariance")
    with pytest.raises(graphlib.CycleError):
        graphlib.TopologicalSorter(graph).prepare()


def test_one_file_uses_torchs_private_interface():
    private = re.compile(
        r"torch(\.\w+)*\._[a-zA-Z]|\._(parameters|buffers|modules|version|schema|validate_args)\b"
    )
    assert [path.name for path in PACKAGE.rglob("*.py") if private.search(path.read_text("utf-8"))] == [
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
