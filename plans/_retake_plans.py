"""Leaving stored counts out, so that resuming takes them again."""

from collections.abc import Sequence

from bluesky.utils import MsgGenerator

from lab_driver.errors import InputError
from lab_driver.plans._replugs import points_named
from lab_driver.plans._session import Session


def leave_out(folder: str, names: Sequence[str]) -> MsgGenerator[None]:
    """Record that the counts of these names, such as "scan 1,3", are void. They stay stored."""
    session = Session(resume_from=folder)
    if any(point.heralds for point in session.recording.points):
        raise InputError("heralded sources light all inputs at once, so there is no scan to retake")
    points = points_named(names, session.recording.points)
    about = session.recording.about
    return session.run(
        session.void(points, f"{' and '.join(names)} was taken again"),
        plan_name="leave_out",
        plan_args={"names": list(names)},
        protocol=about["protocol"],
        about={key: about[key] for key in about if key not in ("resume_from", "resumes")},
    )
