"""Probabilities with error bars, for a matrix or for a characterization result."""

from __future__ import annotations

import time
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from lab_driver._brief import brief_repr
from lab_driver._caveats import is_result, unfit, warn_all
from lab_driver._types import Floats, Matrix
from lab_driver.errors import InputError
from lab_driver.multiphoton._distribution import as_outcome, distribution, probability
from lab_driver.multiphoton._gram import gram_matrix, mismatched
from lab_driver.multiphoton._interferometer import Draw, Interferometer
from lab_driver.multiphoton._limits import MAX_SECONDS, as_matrix
from lab_driver.multiphoton._selection import Herald, Outcome, Postselect, Selection
from lab_driver.optics import Envelope, Spectrum

_MOST_PHOTONS = 1000
_FEWEST_REPLICATES = 20
_LANDSCAPE_FWHM = 2.0


@dataclass(frozen=True, eq=False)
class Prediction:
    """The chance of each outcome, keyed by the photons in each output.

    Attributes
    ----------
    probabilities : dict
    sigma : dict or None
        Standard errors over the bootstrap replicates, if the matrix came with any.
    warnings : tuple of str
    outputs : tuple of int
        The ports that the keys stand for.
    success, success_sigma : float or None
        The chance that the herald and the post-selection are met, if there are any.
    all_arrive : bool
        True if all chances, ``success`` too, are among the trials in which no photon is lost.
    """

    probabilities: dict[Outcome, float]
    sigma: dict[Outcome, float] | None
    warnings: tuple[str, ...] = ()
    outputs: tuple[int, ...] = ()
    success: float | None = None
    success_sigma: float | None = None
    all_arrive: bool = False

    __repr__ = brief_repr


@dataclass(frozen=True, eq=False)
class Landscape:
    """One outcome's probability against the delay of the first photon, or of the first two.

    ``probability[i, j]`` is for the delays ``delay_fs[i]`` and ``delay_fs[j]``.
    """

    outcome: Outcome
    delay_fs: Floats
    probability: Floats

    __repr__ = brief_repr


class _Experiment:
    """Photons sent through an interferometer, and the outcomes that are asked for."""

    def __init__(
        self,
        device: Interferometer,
        outcome: Sequence[int] | None,
        *,
        outputs: Sequence[int] | None = None,
        herald: Herald | None = None,
        postselect: Postselect | None = None,
        **options: Any,
    ) -> None:
        self._device = device
        self.selection = Selection(
            device.outputs if outputs is None else outputs, herald, postselect
        )
        kept = len(self.selection.kept)
        self._outcome = None if outcome is None else tuple(as_outcome(outcome, kept))
        loss_given = any(
            options.get(f"{end}_transmission") is not None for end in ("input", "output")
        )
        unscaled = device.measured or not device.loss_known
        all_arrive = options.setdefault("all_arrive", unscaled and not loss_given)
        self._needs_scale = unscaled and not all_arrive
        # A unitary loses nothing, so there the condition goes without saying.
        self.all_arrive = all_arrive and not (
            device.measured and device.loss_known and not loss_given
        )
        self._options: dict[str, Any] = options | {"outputs": device.rows(self.selection.watched)}

    def chances(self, draw: Draw, overlaps: Matrix) -> tuple[dict[Outcome, float], float]:
        """Return the outcomes' chances, and that of the selection."""
        matrix, options, columns = draw.matrix, self._options, self._device.columns
        if self._needs_scale:
            matrix = matrix / np.linalg.norm(matrix, 2)
        gram = mismatched(overlaps, draw.matching)
        if self._outcome is not None and not self.selection:
            return {self._outcome: probability(matrix, columns, self._outcome, gram, **options)}, 1
        found, success = distribution(matrix, columns, gram, **options), 1.0
        if self.selection:
            found, success = self.selection.apply(found)
        if self._outcome is not None:
            found = {self._outcome: found.get(self._outcome, 0.0)}
        return found, success


def _one_for_each(spectra: Sequence[Spectrum], photons: int) -> list[Spectrum]:
    if len(spectra) not in (1, photons):
        raise InputError(f"give one spectrum for all, or one for each of the {photons} photons")
    return list(spectra) * (photons if len(spectra) == 1 else 1)


def predict(
    matrix: Any,
    inputs: Sequence[int],
    outcome: Sequence[int] | None = None,
    *,
    spectra: Sequence[Spectrum] = (),
    delays_fs: ArrayLike | None = None,
    gamma: float | None = None,
    gram: ArrayLike | None = None,
    herald: Herald | None = None,
    postselect: Postselect | None = None,
    port_losses: bool | None = None,
    **options: Any,
) -> Prediction:
    """Return what photons will do in an interferometer, with error bars if it was measured.

    Counts do not show how much light a device loses in all. So for a lossy or partial result the
    probabilities are those among the trials in which every photon reaches one of its outputs. If a
    transmission is given, the light that passes the matrix best is taken to lose only that.

    Parameters
    ----------
    matrix : array_like or Result
        Of shape (outputs, inputs). It may be lossy or rectangular.
    inputs : sequence of int
        The port of each photon, counted from 0. A result keeps the device's own numbers.
    outcome : sequence of int, optional
        The photons in each watched output that is not a herald. By default every outcome is given.
    spectra : sequence of Spectrum
        One for all photons, or one for each. Without them the photons have the same spectrum.
    delays_fs : array_like, optional
        How late each photon arrives, in fs.
    gamma : float, optional
        The mode matching: by default a result's own for each pair of inputs, or else 1.
    gram : array_like, optional
        The whole overlaps, in place of the three arguments before.
    herald : mapping, optional
        Keep the trials with this many photons in each of these outputs, such as ``{2: 1, 3: 0}``.
    postselect : int or mapping, optional
        Keep the trials with this many photons in all other watched outputs together; or in each
        group of them, such as ``{(0, 1): 1, (2, 3): 1}``. With ``clicks``, both count clicks.
    port_losses : bool, optional
        Whether to include a result's port losses, and so predict what its own detectors count. By
        default they are included for a part of a device, and left out for a whole one.
    **options
        The keywords of `distribution`, such as ``clicks`` and ``outputs``.

    Returns
    -------
    Prediction
        Its ``probabilities`` map each outcome, a tuple of the photons in each output, to its
        chance. For a measured matrix, ``sigma`` holds their error bars.

    Examples
    --------
    Two photons at an even splitter leave by different outputs only as far as they are unlike.

    >>> splitter = [[0.5**0.5, 0.5**0.5], [0.5**0.5, -(0.5**0.5)]]
    >>> chances = predict(splitter, inputs=[0, 1], gamma=0.9).probabilities
    >>> round(chances[1, 1], 3), round(chances[2, 0], 3)
    (0.05, 0.475)
    """
    if len(inputs) > _MOST_PHOTONS:
        raise InputError(f"{len(inputs):,} photons are too many: even a few dozen can take years")
    if gram is not None:
        if spectra or delays_fs is not None or gamma is not None:
            raise InputError("a Gram matrix takes the place of spectra, delays and γ: give either")
        overlaps, gamma = as_matrix(gram, "gram"), 1.0
    elif spectra:
        overlaps = gram_matrix(_one_for_each(spectra, len(inputs)), delays_fs)
    elif delays_fs is not None:
        raise InputError("what a delay does depends on the photons' spectra: give those too")
    else:
        overlaps = np.ones((len(inputs), len(inputs)), dtype=complex)

    device = Interferometer.of(matrix, inputs, gamma, port_losses)
    experiment = _Experiment(device, outcome, herald=herald, postselect=postselect, **options)
    estimate, *replicates = device.draws
    begun, (found, success) = time.perf_counter(), experiment.chances(estimate, overlaps)
    if not success:
        raise InputError("the herald and the post-selection are never met by these photons")

    def offsets(draw: Draw) -> Floats:
        again, succeeded = experiment.chances(draw, overlaps)
        return np.array([*(again.get(key, 0) - found[key] for key in found), succeeded - success])

    warnings, errors = [*unfit(matrix), *device.warnings], None
    if is_result(matrix):
        if (gap := np.abs(offsets(estimate._replace(matrix=estimate.matrix.conj()))).max()) > 1e-9:
            warnings.append(
                "these photons tell the matrix from its conjugate, which a characterization cannot"
                f": probabilities may be off by {gap:.2g} more. A three-photon scan can settle it"
            )
        if len(replicates) < 2:
            warnings.append("the result has no replicates: no error bars")
        else:
            deadline = begun + options.get("max_seconds", MAX_SECONDS)
            errors = _scatter(map(offsets, replicates), len(replicates), deadline, warnings)
    return Prediction(
        found,
        sigma=None if errors is None else dict(zip(found, errors[:-1], strict=True)),
        warnings=tuple(warnings),
        outputs=experiment.selection.kept,
        success=success if experiment.selection else None,
        success_sigma=errors[-1] if errors and experiment.selection else None,
        all_arrive=experiment.all_arrive,
    )


def _scatter(
    offsets: Iterable[Floats], count: int, deadline: float, warnings: list[str]
) -> list[float]:
    """Return the rms of as many replicates' offsets as there is time for."""
    squares = np.zeros(1)
    for used, offset in enumerate(offsets, 1):
        squares = squares + offset**2
        if _FEWEST_REPLICATES <= used < count and time.perf_counter() > deadline:
            warnings.append(f"there was time for {used} of the {count} replicates")
            break
    return np.sqrt(squares / used).tolist()


def landscape(
    matrix: Any,
    inputs: Sequence[int],
    outcome: Sequence[int],
    spectra: Sequence[Spectrum],
    *,
    delays_fs: ArrayLike | None = None,
    gamma: float | None = None,
    points: int = 41,
    **options: Any,
) -> Landscape:
    """Return an outcome's probability as the first photon, or the first two of more, are delayed.

    The arguments are those of `predict`. ``points`` delays, over two dip widths on each side, are
    added to ``delays_fs``.

    Returns
    -------
    Landscape
        Its ``probability`` has the shape (points,) for two photons, and otherwise (points, points).

    Examples
    --------
    >>> from lab_driver.optics import Spectrum
    >>> splitter = [[0.5**0.5, 0.5**0.5], [0.5**0.5, -(0.5**0.5)]]
    >>> dip = landscape(splitter, [0, 1], [1, 1], [Spectrum.gaussian(780, 3)], points=3)
    >>> dip.probability.round(2).tolist()
    [0.5, 0.0, 0.5]
    """
    photons = len(inputs)
    if photons < 2 or points < 2:
        raise InputError("a landscape needs at least two photons and two points")
    spectra, axes = _one_for_each(spectra, photons), min(photons - 1, 2)
    device = Interferometer.of(matrix, inputs, gamma, options.pop("port_losses", None))
    warn_all([*unfit(matrix), *device.warnings])
    gram_matrix(spectra, delays_fs)
    rest = np.zeros(photons) if delays_fs is None else np.asarray(delays_fs, dtype=float)
    width_fs = max(Envelope.from_spectra(each, each).fwhm_fs for each in spectra)
    axis = np.linspace(-1, 1, points) * (_LANDSCAPE_FWHM * width_fs + np.ptp(rest))
    options["max_seconds"] = options.get("max_seconds", MAX_SECONDS) / points**axes * 10
    experiment, values = _Experiment(device, outcome, **options), np.empty((points,) * axes)
    for place in np.ndindex(values.shape):
        delays = rest + np.pad(axis[list(place)], (0, photons - axes))
        chances, _ = experiment.chances(device.draws[0], gram_matrix(spectra, delays))
        values[place] = chances[tuple(outcome)]
    return Landscape(tuple(outcome), axis, values)
