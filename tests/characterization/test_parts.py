"""The parts of the fit, against finite differences and dense linear algebra."""

from dataclasses import replace

import numpy as np
import pytest
import scenarios
from hypothesis import given, settings
from hypothesis import strategies as st

from lab_driver.characterization._choice.solution import assemble
from lab_driver.characterization._data.problem import prepare
from lab_driver.characterization._fit.optimizer import maximize
from lab_driver.characterization._overlap.envelopes import Envelopes
from lab_driver.optics import Estimate, haar_unitary
from lab_driver.simulators import simulate_counts


def every_flaw(counts, truth, seed):
    """A likelihood with all its flaws fitted, and a state in which none is zero."""
    problem = prepare(counts, Envelopes(counts, "independent"), whole=False)
    model = assemble(problem, Estimate(0.9, 0.02))
    model = model.with_widths(
        {n: model.parameters.slices[n].typical for n in model.parameters.widths}
    )
    state = model.start(scenarios.part(truth, problem.ports), {"zero": problem.zeros_fs})
    step = np.random.default_rng(seed).uniform(0.3, 1, model.parameters.size)
    step *= np.minimum(model.parameters.precision**-0.5, 0.02) * np.where(
        model.parameters.upper < 0.1, -1, 1
    )
    return model, model.moved(state, step)


TRUTH = haar_unitary(4, 1)
COUNTS = simulate_counts(TRUTH, seed=1, delays=15)
KINDS = {
    "square": COUNTS,
    "tall": simulate_counts(TRUTH, seed=1, delays=15, inputs=[0, 1, 3]),
    "wide": simulate_counts(TRUTH, seed=1, delays=15, outputs=[0, 2, 3]),
    "few delays": scenarios.at_delays(COUNTS, 2, 6, 7),
    "powers and visibilities": scenarios.as_powers(
        scenarios.as_visibilities(COUNTS, TRUTH, 0.01), 0.02
    ),
}


@pytest.mark.parametrize("kind", KINDS)
@settings(max_examples=3)
@given(seed=st.integers(0, 1000))
def test_the_score_is_the_slope_of_the_deviance(kind, seed):
    model, state = every_flaw(KINDS[kind], TRUTH, seed)
    fit = model.evaluate(state)
    score, rng = model.score(fit, model.slopes(fit)), np.random.default_rng(seed)
    for name, place in model.parameters.place.items():
        step = np.zeros(len(score))
        step[place] = (
            1e-6 * rng.normal(size=place.stop - place.start) * (100 if name == "zero" else 1)
        )
        ahead, behind = (model.evaluate(model.moved(state, s * step)).deviance for s in (1, -1))
        assert (behind - ahead) / 4 == pytest.approx(score @ step, rel=2e-3, abs=1e-8), name


def test_eliminating_the_couplings_gives_the_inverse_of_the_whole_hessian():
    exact = simulate_counts(haar_unitary(3, 2), seed=2, delays=15, noise=False, gamma=0.9)
    model, state = every_flaw(exact, haar_unitary(3, 2), 0)
    model = model.with_widths({"chance": 0, "floor": 0, "dead_time": 0})
    fit = maximize(model, model.adopt(state), tolerance=1e-9)
    information, size = model.information(fit), model.parameters.size

    def score_after(step):
        moved = model.evaluate(model.moved(fit.state, step))
        return model.score(moved, model.slopes(moved, with_fisher=False))

    # A pull on a coupling or on γ is answered by a step that the true Hessian turns back into it.
    for name in ("coupling", "gamma", "loss"):
        pull = np.eye(size)[model.parameters.place[name].stop - 1]
        step = information.solve(pull)
        scale = 1e-5 / np.abs(step).max()
        back = (score_after(-scale * step) - score_after(scale * step)) / (2 * scale)
        assert step @ back == pytest.approx(step @ pull, rel=0.01)
    couplings = model.parameters.place["coupling"]
    joint = information.solve(np.eye(size)[couplings])[:, couplings]
    np.testing.assert_allclose(information.covariance_of("coupling")[0], joint, atol=1e-12)


def test_the_optimizer_says_whether_it_converged():
    model, state = every_flaw(COUNTS, TRUTH, 0)
    assert not maximize(model, state, rounds=1).converged
    assert maximize(model, state).converged


def test_a_fit_that_did_not_converge_is_not_to_be_used(monkeypatch):
    from lab_driver.characterization import analyze
    from lab_driver.characterization._choice import rivals, search, solution

    for module in (rivals, search, solution):
        monkeypatch.setattr(
            module, "maximize", lambda model, state, **_: maximize(model, state, rounds=0)
        )
    result = analyze(replace(COUNTS, calibration=None), bootstrap=0, model="unitary")
    assert not result.model.converged
    assert not result.model_fits
    assert any("did not converge" in warning for warning in result.warnings)
