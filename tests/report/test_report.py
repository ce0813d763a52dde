import re
from dataclasses import replace
from html.parser import HTMLParser

import numpy as np
import pytest
from results import made_result

from lab_driver.characterization import Measurements, Moduli, ScanFit, Visibilities, analyze
from lab_driver.optics import haar_unitary
from lab_driver.report import write_report
from lab_driver.report._dips import Dips
from lab_driver.simulators import simulate_counts

MARKUP = '<script src="x">&amp; "quoted" {{ 1 + 1 }}</script>'


class Page(HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.tags, self.attributes, self.text = [], set(), ""
        self.pieces = []
        self.feed(text)

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        self.attributes |= {
            name for name, value in attributes if not (value or "").startswith("data:")
        }

    def handle_data(self, data):
        self.text += data
        self.pieces.append(data)


@pytest.mark.parametrize(("method", "bootstrap"), [("joint", 20), ("joint", 0), ("stepwise", 0)])
def test_the_report_is_whole_offline_and_keeps_text_as_text(tmp_path, method, bootstrap):
    counts = simulate_counts(haar_unitary(3, 0), seed=0)
    result = replace(analyze(counts, method=method, bootstrap=bootstrap), warnings=(MARKUP,))
    path = write_report(
        result, tmp_path / "r.html", measurements=counts, title=MARKUP, details={MARKUP: MARKUP}
    )
    page, notebook = Page(path.read_text("utf-8")), Page(result._repr_html_())
    assert page.text.count(MARKUP) >= 4
    assert MARKUP in notebook.text
    assert "script" not in page.tags + notebook.tags
    assert not page.attributes & {"src", "href"}
    assert page.tags.count("svg") >= 3 * 3 + 1 and page.tags.count("img") == 4
    shown = np.array(re.findall(r"(0\.\d+)(?:\(\d\d\))?", " ".join(page.pieces)), float)
    assert np.abs(shown - abs(result.matrix[1, 2])).min() < 1e-4
    assert "nan" not in page.text.lower().split()


def test_a_part_is_shown_under_its_own_ports_with_its_verdict(tmp_path):
    truth, counts = haar_unitary(6, 0), np.array([[77.0]])
    centre = ScanFit((2, 5), np.array([[0, 3]]), np.zeros(1), counts, counts, np.ones(1), 0)
    result = made_result(
        truth, (2, 5), (0, 3, 4),
        overlaps=np.array([[1, 0.912], [0.912, 1]]),
        moduli=Moduli((1, 2, 5), (0, 3, 4), np.where(np.eye(3), np.nan, 0.321)),
        verdict=(MARKUP,),
        fits=(centre,),
    )  # fmt: skip
    direct, crossed = truth[0, 2] * truth[4, 5], truth[0, 5] * truth[4, 2]
    depth = 1 - abs(direct + crossed) ** 2 / (abs(direct) ** 2 + abs(crossed) ** 2)
    pairs = np.array([[2, 5], [1, 2]]), np.array([[0, 4], [0, 3]])
    dips = Visibilities(*pairs, np.array([0.912 * depth + 0.017, 0.5]))
    table = Measurements(6, (), (), (), visibilities=dips)
    path = write_report(result, tmp_path / "r.html", measurements=table)
    page = Page(path.read_text("utf-8"))
    for words in (
        *("inputs 3, 6 and outputs 1, 4, 5", "in 6", "out 5", MARKUP, "0.912", "0.321"),
        *("Error0.005", "systematic 0.004", "dead time1.20 ± 0.30 %", "at one delay"),
    ):
        assert words in page.text
    assert "nan" not in page.text.lower()
    found = Dips.of(result, table)
    assert found.measured - found.fitted == pytest.approx([0, 0.017])


def gaussian_scan(visibilities, delay_fs, rng=None):
    exposure = np.linspace(0.7, 1.3, len(delay_fs))
    shape = np.exp(-4 * np.log(2) * (delay_fs / 100) ** 2)
    expected = 900 * exposure * (1 - np.outer(visibilities, shape))
    counts = expected.copy() if rng is None else rng.poisson(expected).astype(float)
    outputs = np.resize(np.column_stack(np.triu_indices(32, 1)), (len(counts), 2))
    return ScanFit((0, 1), outputs, delay_fs, counts, expected, exposure, 0.0)


def test_visibilities_and_their_errors_are_those_of_a_known_dip():
    rng = np.random.default_rng(0)
    true = rng.uniform(-0.95, 0.95, 2000)
    # No point lies at the centre, and the first curve lacks one.
    scan = gaussian_scan(true, np.linspace(-250, 250, 20) + 3, rng)
    scan.counts[0, 4] = np.nan
    dips = Dips.of(made_result(haar_unitary(2, 0), fits=(scan,)))
    assert dips.fitted == pytest.approx(true, abs=1e-4)
    assert np.std((dips.measured - true) / dips.sigma) == pytest.approx(1, abs=0.05)
    assert (np.mean(dips.misfit), np.std(dips.misfit)) == pytest.approx((0, 1), abs=0.07)


def test_a_large_report_is_small_and_shows_the_worst_curve_first(tmp_path):
    scans = [gaussian_scan(np.linspace(-1, 1, 496), np.linspace(-250, 250, 41)) for _ in range(61)]
    scans[40] = replace(scans[40], inputs=(6, 8))
    scans[40].counts[1] *= 1.2
    result = made_result(haar_unitary(32, 0), fits=tuple(scans))
    text = write_report(result, tmp_path / "r.html").read_text("utf-8")
    assert len(text.encode()) < 5e6 and "of 30,256 curves" in text
    assert re.search(r"inputs \d+,\d+, outputs \d+,\d+", text)[0] == "inputs 7,9, outputs 1,3"
