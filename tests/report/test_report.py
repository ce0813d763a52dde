from dataclasses import replace
from html.parser import HTMLParser

import numpy as np
import pytest
from results import made_result

from lab_driver.characterization import Measurements, Moduli, ScanFit, Visibilities, analyze
from lab_driver.optics import haar_unitary
from lab_driver.report import write_report
from lab_driver.simulators import simulate_counts

MARKUP = '<script src="x">&amp; "quoted" {{ 1 + 1 }}</script>'


class Page(HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.tags, self.attributes, self.text = [], set(), ""
        self.feed(text)

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        self.attributes |= {
            name for name, value in attributes if not (value or "").startswith("data:")
        }

    def handle_data(self, data):
        self.text += data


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
    assert page.tags.count("svg") >= 3 * 3 + 1 + 1
    assert f"{abs(result.unitary[1, 2]):.4f}" in page.text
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
    path = write_report(
        result, tmp_path / "r.html", measurements=Measurements(6, (), (), (), visibilities=dips)
    )
    page = Page(path.read_text("utf-8"))
    for words in (
        *("inputs 3, 6 and outputs 1, 4, 5", "in 6", "out 5", MARKUP, "0.912", "0.321"),
        *("Systematic error0.004", "dead time1.2 ± 0.3 %", "rms 0.017", "at one delay"),
    ):
        assert words in page.text
    assert "nan" not in page.text.lower()
