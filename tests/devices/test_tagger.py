import json
import threading

import bluesky.plans as bp
import numpy as np
import pytest
from bluesky.utils import RunEngineInterrupted
from documents import Collector

from lab_driver.devices import TimeTagger
from lab_driver.devices.drivers import TagCounter, open_driver
from lab_driver.errors import InstrumentError
from lab_driver.plans import fly_tagger
from lab_driver.simulators import OpticalTable, SimulatedTagger


def make_tagger(**settings):
    table = OpticalTable(2, 2, cable_spread_ps=0, **settings)
    table.route(["1", "2"])
    return TimeTagger(TagCounter(SimulatedTagger(table)), name="tagger", preset_s=0.002)


@pytest.mark.parametrize(
    ("plan", "rows"),
    [(lambda t: bp.count([t], 3), 3), (lambda t: bp.fly([t]), 10), (fly_tagger, 10)],
)
def test_triggered_and_flying(RE, plan, rows):
    documents = Collector()
    RE(plan(make_tagger()), documents)
    documents.validate()
    found = documents.column("tagger_patterns")
    found += [
        row for page in documents.named("event_page") for row in page["data"]["tagger_patterns"]
    ]
    assert len(set(found)) == rows
    assert all(json.loads(row)["1,3"] > 0 for row in found)


@pytest.mark.parametrize("ending", ["resume", "abort"])
def test_an_interrupted_flight_keeps_what_it_counted(RE, ending):
    tagger, documents, counted = make_tagger(pace=25), Collector(), []

    def pause_after_three(value, **_):
        counted.extend([value] * bool(value))
        if value and len(counted) == 3:
            threading.Thread(target=RE.request_pause).start()

    tagger.total_singles.subscribe(pause_after_three, run=False)
    with pytest.raises(RunEngineInterrupted):
        RE(fly_tagger(tagger), documents)
    getattr(RE, ending)()
    pages = documents.named("event_page")
    assert [n for page in pages for n in page["data"]["tagger_total_singles"]] == counted
    assert (len(counted) == 10) == (ending == "resume")


def test_a_recording_is_replayed_whole_and_then_ends(tmp_path):
    times = np.arange(1000) * 10**9
    rows = "".join(f"{1 + k % 2},{time}\n" for k, time in enumerate(times))
    (tmp_path / "tags.csv").write_text("channel,time_ps\n" + rows)
    settings = {"file": str(tmp_path / "tags.csv"), "channels": [1, 2]}
    counter = TagCounter(open_driver("tagger", "replay", settings))
    parts = [counter.acquire(0.4) for _ in range(3)]
    assert [part.singles.tolist() for part in parts] == [[200, 200], [200, 200], [100, 100]]
    assert [part.duration_s for part in parts] == pytest.approx([0.4, 0.4, 0.199])
    with pytest.raises(InstrumentError, match="has ended"):
        counter.acquire(0.4)
