"""The tag simulator against the determinant formula, and that against brute force."""

import itertools

import numpy as np
import pytest

from lab_driver.devices.drivers import TagCounter
from lab_driver.multiphoton import gram_matrix, probability
from lab_driver.simulators import (
    OpticalTable,
    SimulatedCounter,
    SimulatedPatternCounter,
    SimulatedTagger,
)

CLEAN = {"drift": 0, "zero_spread_fs": 100, "dead_time_ps": 0, "cable_spread_ps": 0}


def lit_table(modes=3, sources=3, **settings):
    table = OpticalTable(modes, sources, **CLEAN | settings)
    table.route([str(port + 1) for port in range(sources)])
    return table


def expected_patterns(table, duration_s):
    members, means, _ = SimulatedPatternCounter(table).expected(duration_s)
    return {tuple(np.flatnonzero(row) + 1): mean for row, mean in zip(members, means, strict=True)}


def test_the_determinant_equals_a_sum_over_photon_numbers():
    table = lit_table(2, 2, pair_probability=0.03, dark_rate_hz=0, collection=0.9)
    transfer, gram, total = table.transfer(), table.gram(), 0.0
    for numbers in itertools.product(range(1, 5), repeat=2):
        inputs = np.repeat([0, 1], numbers)
        emitted = np.prod(0.97 * 0.03 ** np.array(numbers))
        heralded = np.prod(1 - (1 - table.herald_efficiency) ** numbers)
        overlaps = gram[np.ix_(inputs, inputs)]
        total += emitted * heralded * probability(transfer, inputs, (1, 1), overlaps, clicks=True)
    assert expected_patterns(table, 12.5e-9)[1, 2, 3, 4] == pytest.approx(total, rel=1e-4)


def test_the_overlaps_agree_with_the_engine_up_to_each_photon_s_phase():
    table = lit_table()
    ours = table.gram()
    theirs = gram_matrix(table.spectra, [table.arrival_fs(s) for s in range(3)], table.gamma)
    np.testing.assert_allclose(ours, theirs, atol=2e-3)


def test_tags_agree_with_the_closed_form():
    table = lit_table(pair_probability=0.05, collection=0.9, dark_rate_hz=2e4)
    counts = TagCounter(SimulatedTagger(table)).acquire(0.2)
    expected = {key: mean for key, mean in expected_patterns(table, 0.2).items() if mean > 10}
    pulls = np.array([(counts.patterns.get(k, 0) - m) / np.sqrt(m) for k, m in expected.items()])
    assert len(pulls) > 55
    assert np.mean(pulls**2) < 1.6
    clicks = SimulatedPatternCounter(table).expected(0.2)[2]
    assert np.abs((counts.pairs + np.diag(counts.singles) - clicks) / np.sqrt(clicks)).max() < 4.5


def test_the_tags_of_a_pair_agree_with_the_count_level_simulator():
    table = lit_table(3, 2, pair_kind="anticorrelated")
    tags = TagCounter(SimulatedTagger(table, heralded=False)).acquire(1.0)
    mean = SimulatedCounter(table).acquire(1e4)
    for seen, expected in ((tags.singles, mean.singles / 1e4), (tags.pairs, mean.pairs / 1e4)):
        assert np.abs((seen - expected) / np.sqrt(expected + 1)).max() < 4.5


def test_dead_time_and_cable_delays_show_in_the_tags():
    tagger = SimulatedTagger(lit_table(dead_time_ps=40_000, cable_spread_ps=9000))
    (block,) = tagger.stream(0.05)
    assert np.diff(block.times_ps[block.channels == 4]).min() >= 40_000
    found = TagCounter(tagger).align(0.05)
    residual = tagger.cable_delays_ps + [found.delays_ps[c] for c in tagger.channels]
    assert np.ptp(residual) < 30
    assert not found.unaligned
