"""The fit of every value at once, under priors whose widths the readings decide."""

from __future__ import annotations

import copy
from dataclasses import dataclass

import numpy as np
from scipy.optimize import minimize

from lab_driver._types import Floats, Indices
from lab_driver.chips._misfit import Frame, Misfit, stabilized
from lab_driver.chips._network import Values, mixer_value
from lab_driver.chips._port_loss import least_inner_loss
from lab_driver.chips._steps import Steps

_FLOORS = np.geomspace(1e-4, 1.0, 9)
_LEAST_NOISE = 1e-5
_LEAST_IN_A_GROUP = 6
_STEPS, _MOST_ROUNDS = 20, 30
# A reading with this many times the typical squared residual counts for less.
_OUTLYING = 12.0
_MIXER_NONUNITARITY = 0.1


@dataclass
class Prior:
    """A normal prior on an array of coordinates. A width of 0 holds one fixed.

    The members of a group share a centre and a width, in multiples of ``unit``, which are learnt.
    Group -1 keeps its own.
    """

    centre: Floats
    width: Floats
    group: Indices | None = None
    unit: Floats | float = 1.0
    # The share of the coordinates that the readings can tell apart.
    independent: float = 1.0

    def learn(self, value: Floats, information: Floats) -> None:
        """Move each group to where its members are (MacKay, Neural Comput. 4, 415 (1992))."""
        if self.group is None or not (member := (self.group >= 0) & (self.width > 0)).any():
            return
        unit, group = np.broadcast_to(self.unit, value.shape)[member], self.group[member]
        known = self.determined(information)[member]
        miss = (value - self.centre)[member] / unit
        count = np.bincount(group, known) + 1e-9
        shift = np.bincount(group, miss) / (count + 1)
        miss -= shift[group] * known
        before = np.bincount(group, (self.width[member] / unit) ** 2) / np.bincount(group).clip(1)
        variance = (np.bincount(group, miss**2) + before) / (self.independent * count + 1)
        variance = variance.clip(before / 16, before * 16)[group]
        # One that stands out, such as two leads that touch, must not be pulled into its group.
        variance = np.where(miss**2 > 16 * variance * known, variance + miss**2, variance)
        large = (np.bincount(group) >= _LEAST_IN_A_GROUP)[group]
        self.centre[member] += large * shift[group] * unit
        self.width[member] = np.where(large, np.sqrt(variance + 1e-12) * unit, self.width[member])

    def determined(self, information: Floats) -> Floats:
        """Return how far the readings, and not the prior, decide each coordinate: 0 to 1."""
        return 1 - 1 / (1 + information * self.width**2)


def _prior(like: Floats, width: Floats | float, grouped: bool = False) -> Prior:
    group = np.zeros(like.shape, dtype=np.int64) if grouped else None
    return Prior(like.copy(), np.broadcast_to(width, like.shape).astype(float), group)


def first_priors(frame: Frame, point: Values, nonlinear: bool) -> dict[str, Prior]:
    """Return what is expected of a chip that was never learnt, around a start."""
    network, slopes = frame.network, point["crosstalk"]
    heated = ~network.is_plate[:, None] & frame.is_heater
    is_main = (np.abs(slopes) > 0) | (frame.template._own[:, None] == np.arange(len(frame.mean)))
    spans = np.abs(slopes).max(axis=0, initial=0)
    typical = np.median(spans[frame.is_heater]) if frame.is_heater.any() else 1.0
    spans = spans.clip(max(typical, 1.0) / 2)
    sits_at = network.place[np.argmax(np.abs(slopes) + 1e-9 * is_main, axis=0)]
    distance = np.linalg.norm(network.place[:, None] - sits_at, axis=2)
    nearby = 0.3 if network.mixers else 0.08 * np.exp(-distance / 1.5) + 1e-4
    width = heated * spans * np.where(is_main, 0.3, nearby)
    rings = np.where(distance < 3.1, (distance**2).round(), 6 + 4 * np.log(distance + 1e-9))
    group = np.where(is_main | bool(network.mixers), -1, rings.astype(np.int64))
    driven = frame.template._own >= 0
    priors = {
        "offset": _prior(point["offset"], np.where(network.is_plate & ~driven, 0.05, 2.0)),
        "crosstalk": Prior(slopes.copy(), width, group, spans),
        "strength": _prior(point["strength"], 0.0),
        "bend": _prior(point["bend"], 0.1 * nonlinear * frame.is_heater, True),
        "turn": _prior(point["turn"], 0.05, True),
        "loss": _prior(point["loss"], 0.02 * network.is_splitter[:, None], True),
        "common_loss": _prior(point["common_loss"], 0.02),
        "mixer": _prior(point["mixer"], 3.0),
        "gain": _prior(point["gain"], 1.0),
        "background": _prior(point["background"], 0.002),
    }
    priors["turn"].group = np.array([part.kind != "splitter" for part in network.couplers], int)
    priors["loss"].independent = 0.5
    return priors


def drift_priors(frame: Frame, point: Values) -> dict[str, Prior]:
    """Return what may have changed since a chip was learnt. Its crosstalk has not."""
    widths = {"offset": 2.0, "gain": 1.0, "background": 0.002}
    learnt: dict[str, Floats | float] = {
        "strength": 0.03 * frame.is_heater,
        "turn": 0.01,
        "mixer": 0.03,
    }
    priors = {name: _prior(value, widths.get(name, 0.0)) for name, value in point.items()}
    return priors | {name: _prior(point[name], width, True) for name, width in learnt.items()}


class Fit:
    """A point that moves towards the most probable chip.

    Attributes
    ----------
    point : dict
        The coordinates of `Frame`.
    noise : float
        The variance of a residual.
    """

    def __init__(self, misfit: Misfit, point: Values, priors: dict[str, Prior], seed: int) -> None:
        self.misfit, self.point, self.priors = misfit, dict(point), priors
        self._rng = np.random.default_rng(seed)
        self._used = 0.0
        self.noise = self.scatter()

    def scatter(self) -> float:
        """Return the variance of the noise, as the residuals show it."""
        squares = np.sum(self.misfit.residuals(self.point) ** 2, axis=0, dtype=float)
        count = len(squares) * (self.misfit.network.modes - 1)
        return max(squares @ self.misfit.weights / count / (1 - self._used), _LEAST_NOISE**2)

    def converge(self) -> Fit:
        """Descend, and learn the noise and the priors again, until the noise stops falling."""
        steps = _STEPS
        for done in range(_MOST_ROUNDS):
            before, floor = self.noise, self.misfit.floor
            information = self.descend(steps)
            self._learn_priors(information, before)
            self._weigh()
            self.noise = self.scatter()
            if done > 1 and self.noise > 0.93 * before and floor == self.misfit.floor:
                break
        return self

    def extend(self, misfit: Misfit) -> None:
        """Go on with more readings."""
        self.misfit = misfit
        self._weigh()
        self.noise = self.scatter()
        self.descend(_STEPS)

    def descend(self, steps: int) -> dict[str, Floats]:
        """Take some steps of L-BFGS, scaled by the information, which is returned."""
        information = self.misfit.information(self.point, self._rng)
        widths = {name: prior.width for name, prior in self.priors.items()}
        over_noise = {name: value / self.noise for name, value in information.items()}
        way = Steps(self.point, widths, over_noise, len(self.misfit.inputs))
        precisions = {k: np.where(w > 0, w, np.inf) ** -2 for k, w in widths.items() if w.any()}

        def objective(step: Floats) -> tuple[float, Floats]:
            cost, slopes = self.misfit.gradient(point := way.point(step))
            total, by_mixer = self._nonunitarity(point["mixer"])
            total += cost / self.noise
            slopes["mixer"] += self.noise * by_mixer
            for name, precision in precisions.items():
                miss = point[name] - self.priors[name].centre
                total += np.vdot(miss, pull := precision * miss) / 2
                slopes[name] = slopes[name] / self.noise + pull
            return total if np.isfinite(total) else 1e300, way.gradient(slopes)

        options = {"maxiter": steps, "maxfun": 2 * steps + 10, "ftol": 1e-7}
        with np.errstate(all="ignore"):
            start = np.zeros(way.size)
            found = minimize(objective, start, jac=True, method="L-BFGS-B", options=options)
        self.point = way.point(found.x)
        if "loss" in precisions:
            self.point = least_inner_loss(self.misfit.frame.template.layout, self.point)
        return information

    def _nonunitarity(self, mixer: Floats) -> tuple[float, Floats]:
        """Readings leave a mixer's scale open. This picks the one nearest to a unitary."""
        matrices = self.misfit.network.mixer_matrices(mixer)
        excess = [(m.conj().T @ m - np.eye(len(m))) / _MIXER_NONUNITARITY for m in matrices]
        slopes = [2 * m @ e / _MIXER_NONUNITARITY for m, e in zip(matrices, excess, strict=True)]
        return sum(np.vdot(e, e).real for e in excess) / 2, mixer_value(slopes)

    def _learn_priors(self, information: Values, noise: float) -> None:
        # Each coordinate also sees the others' errors as noise, which the diagonal leaves out.
        count = self.misfit.shares.size - len(self.misfit.inputs)
        for _ in range(5):
            seen = {k: value * (1 - self._used) / noise for k, value in information.items()}
            used = sum(p.determined(seen[k]).sum() * p.independent for k, p in self.priors.items())
            self._used = (self._used + min(used / count, 0.9)) / 2
        for name, prior in self.priors.items():
            prior.learn(self.point[name], seen[name])

    def _weigh(self) -> None:
        """Choose how the noise grows with the light, and discount readings that are far off."""
        misfit = self.misfit
        model = misfit.predict(self.point).astype(float)
        squares, light = (model - misfit.shares) ** 2 * misfit.weights, model.clip(0)
        unlikely = [
            np.log(np.mean(squares / (light + f))) + np.log(light + f).mean() for f in _FLOORS
        ]
        misfit.floor = float(_FLOORS[np.argmin(unlikely)])
        each = np.sum(misfit.residuals(self.point) ** 2, axis=0) + _LEAST_NOISE**2
        misfit.weights = np.minimum(1, _OUTLYING * np.quantile(each, 0.75) / each).astype(
            each.dtype
        )

    def replica(self) -> dict[str, Floats]:
        """Return another point that might as well be the truth: a draw from the posterior.

        It is the fit to readings drawn afresh, under priors whose centres are drawn too.
        """
        other = copy.copy(self)
        other.misfit, other.priors = copy.copy(self.misfit), copy.deepcopy(self.priors)
        model = self.misfit.predict(self.point)
        noise = self._rng.normal(0, self.noise**0.5, model.shape)
        other.misfit.shares = (model + noise / stabilized(model, self.misfit.floor)[1]).astype(
            model.dtype
        )
        for name, prior in other.priors.items():
            spread = 0 if name in ("offset", "mixer", "gain") else prior.width
            prior.centre = self.point[name] + spread * self._rng.normal(size=prior.width.shape)
        other.descend(_STEPS)
        return other.point
