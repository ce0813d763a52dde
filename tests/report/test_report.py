from dataclasses import replace
from html.parser import HTMLParser

import pytest

from lab_driver.characterization import analyze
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
