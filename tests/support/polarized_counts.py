"""The counts of a polarized bench, straight from the virtual table and without a RunEngine."""

import itertools

import numpy as np
from benches import with_plates

from lab_driver._route import to_ports
from lab_driver.bench import load_bench, simulated_bench
from lab_driver.characterization import Measurements, Scan
from lab_driver.optics import Envelope
from lab_driver.plans._schedule import scan_states, singles_states
from lab_driver.runs import Setting
from lab_driver.simulators import OpticalTable, SimulatedCounter

PLATE_ERRORS = {"plate_zero_error_deg": 1.0, "retardance_error": 0.01}


def wiring_of(modes=4, outer="qwp", analyser="splitter", edit=lambda polarization: None):
    content = with_plates(simulated_bench(modes, internal=2), outer, analyser)
    edit(content["polarization"])
    return load_bench(content).wiring


def polarized_counts(wiring, seconds=1.0, **simulation):
    """Return the measurements and the table. The first path meets each other one."""
    table = OpticalTable(wiring.modes, wiring=wiring, **(PLATE_ERRORS | simulation))
    counter, size = SimulatedCounter(table), wiring.detectors
    upper, times = np.triu_indices(size, 1), np.full(11, 2 * seconds)
    dark = np.full((1, size), table.settings.dark_rate_hz * seconds)

    def arrange(ports, states):
        table.route(to_ports(*ports))
        table.plates.angles_deg |= states
        return Setting.of(to_ports(*ports), states)

    singles, scans = [], []
    for port in wiring.inputs:
        for states in singles_states(wiring, [port]):
            setting = arrange([port], states)
            counts = counter.acquire(seconds).singles[None].astype(float)
            singles.append(wiring.singles(setting, port, counts, dark, np.array([seconds])))
    for pair in itertools.product([0], wiring.inputs[1:]):
        for states in scan_states(wiring, pair):
            setting, taken = arrange(pair, states), []
            zero_fs = table.arrival_fs(1) - table.arrival_fs(0) + table.stage_delay_fs[0]
            delays = zero_fs + Envelope.from_spectra(*table.spectra).fwhm_fs * np.r_[-2.5:2.5:11j]
            for table.stage_delay_fs[0] in delays:
                taken.append(counter.acquire(times[0]))
            pairs = np.array([each.pairs[upper] for each in taken], dtype=float).T
            chance = (
                np.array([np.outer(c.singles, c.singles)[upper] for c in taken]).T * 2e-9 / times
            )
            monitor = np.array([c.singles.sum() - c.pairs.sum() / 2 for c in taken])
            monitor = None if wiring.loses_light else monitor
            scan = Scan(pair, (0, 1), np.column_stack(upper), delays, pairs, times, chance, monitor)
            scans.append(wiring.scan(setting, scan))
    return Measurements(
        wiring.modes, tuple(singles), tuple(scans), table.spectra, internal=2
    ), table
