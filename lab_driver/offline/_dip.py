"""The dip of a stored ``hom`` run."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from lab_driver._route import on_reference
from lab_driver.characterization import DipFit, fit_dip
from lab_driver.errors import InputError
from lab_driver.formats import DipScan
from lab_driver.formats._internal import PathLike
from lab_driver.optics import Envelope
from lab_driver.runs._internal import HOM, SCAN, by_setting, clearest_pair, load_run


@dataclass(frozen=True, eq=False)
class MeasuredDip:
    """One dip, as it was measured and fitted.

    Attributes
    ----------
    fit : DipFit
        In fs.
    scan : DipScan
        The raw coincidences of the two detectors.
    envelope : Envelope or None
        The shape that the sources' spectra give, if the run has them.
    outputs : (int, int)
        Where the detectors stood, counted from 0.
    angles_deg : dict
        The angle of each rotator that was turned to the best visibility.
    warnings : tuple of str
        Those of the run. The fit has its own.
    """

    fit: DipFit
    scan: DipScan
    envelope: Envelope | None
    outputs: tuple[int, int]
    angles_deg: dict[str, float]
    run: Path
    warnings: tuple[str, ...]

    def __repr__(self) -> str:
        return (
            f"<MeasuredDip: visibility {self.fit.visibility} at {self.fit.centre} fs, outputs "
            f"{self.outputs[0] + 1},{self.outputs[1] + 1}, run: {self.run}>"
        )


def load_dip(run: PathLike) -> MeasuredDip:
    """Read a run of `lab_driver.bench.hom` again, and fit its dip.

    Returns
    -------
    MeasuredDip
        Its ``fit`` has the visibility, and the centre and the width in fs.

    Examples
    --------
    >>> from lab_driver.bench import hom, simulated_bench
    >>> _ = hom(simulated_bench(2), "dip", points=21)
    >>> load_dip("dip").outputs
    (0, 1)
    """
    recording = load_run(run)
    if recording is None or recording.about["protocol"] != HOM:
        raise InputError(f"{run}: is not a run of the command hom; try `analyze {run}`")
    scans, about = by_setting(recording.points, SCAN), recording.about
    if not scans:
        raise InputError(f"{run}: ended before its scan began")
    setting, points = scans.popitem()
    pair, _ = clearest_pair(points, about.get("pair"))
    ports = (0, 1) if on_reference(points[0].route) else about["ports"]
    position, counts = np.array([(p.delays_fs[0], p.pairs[pair]) for p in points]).T
    envelope = None
    if len(spectra := recording.spectra) > 1:
        anticorrelated = about.get("analysis", {}).get("envelope") == "anticorrelated"
        envelope = Envelope.from_spectra(
            spectra[0], spectra[1], "anticorrelated" if anticorrelated else "independent"
        )
    try:
        fit = fit_dip(position, counts, envelope)
    except InputError as error:
        raise InputError(f"{run}: {error}") from None
    return MeasuredDip(
        fit=fit,
        scan=DipScan(position, counts, "fs", ()),
        envelope=envelope,
        outputs=(ports[pair[0]], ports[pair[1]]),
        angles_deg={k: float(v) for k, v in setting.states if k in about["optimized"]},
        run=Path(run),
        warnings=tuple(recording.warnings),
    )
