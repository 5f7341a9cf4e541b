import html.parser

import matplotlib.pyplot as plt
import pandas as pd
import pytest
import torch

import torchmanifold_bayes as tmb
from tests.support import QUIET, spiked

NAMES = ["<b>", "$x^$", "a & b", '"><script>alert(1)</script>', "{{ 7 * 7 }}", "長さ"]


class Page(html.parser.HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.tags, self.words, self.sources = set(), [], []
        self.feed(text)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.sources += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.words.append(data)


@pytest.fixture(scope="module")
def fit():
    X = pd.DataFrame(spiked(200, 6).numpy() * [1, 1, 0.2, 1, 1, 1], columns=NAMES)
    return tmb.sample(tmb.models.PPCA(6, 2), X, **QUIET), X


def test_a_report_is_one_file_in_which_names_stay_text(fit, tmp_path):
    plt.close("all")
    report = tmb.report(*fit, rotation="oblimin", title="<i>mine</i>")
    report.save(tmp_path / "report.html")
    page = Page((tmp_path / "report.html").read_text(encoding="utf-8"))
    assert not page.tags & {"b", "i", "script", "link"} and set(NAMES) <= set(page.words)
    assert len(page.sources) == 5 and all(source.startswith("data:image/png") for source in page.sources)
    assert report.verdict.status == "doubtful" and "oblimin" in report.method and "a & b" in repr(report)
    assert "<html" not in report._repr_html_() and not plt.get_fignums()


def test_any_posterior_has_a_report(fit):
    posterior, X = fit
    bare = tmb.report(tmb.Posterior({"x": torch.randn(4, 500), "k": torch.randint(3, (4, 500, 2))}))
    assert bare.factors is None and bare.verdict.status == "good" and "not checked" in bare.verdict.headline
    rough = tmb.fit_laplace(tmb.models.PPCA(6, 2), X, **QUIET).sample(200)
    assert "Laplace" in tmb.report(rough, X).verdict.headline
    assert tmb.report(tmb.sample(tmb.models.PPCA(6, 2), X, keep=["scales"], **QUIET), X).checks is None
    assert len(tmb.report(tmb.models.factors(posterior)).tables) == 3


def test_legends_cover_no_data_and_wide_tables_show_their_top(fit):
    posterior, X = fit
    plots, M = tmb.plots, tmb.models
    for ax in (
        plots.scree(posterior),
        plots.loadings(posterior, top=3),
        plots.biplot(posterior, X, labels=NAMES[:2] * 100),
        plots.parallel_scree(M.parallel_analysis(X)),
        plots.checks(M.check_fit(posterior, X, seed=0)),
    ):
        ax.figure.canvas.draw()
        box = ax.get_legend().get_window_extent()
        assert not box.overlaps(ax.bbox) and not box.overlaps(ax.xaxis.label.get_window_extent())
    assert len(plots.heat_map(M.factors(posterior), top=4).get_yticklabels()) == 4
    plt.close("all")


def test_a_biplots_ellipses_hold_a_rows_own_uncertainty(fit):
    posterior, X = fit
    ellipse = tmb.plots.biplot(posterior, X).patches[0]
    sds = tmb.models.factors(posterior, X)["scores"][:, :, 0].std((0, 1))
    assert max(ellipse.width, ellipse.height) == pytest.approx(2 * 2.146 * float(sds.max()), rel=0.2)
    plt.close("all")
