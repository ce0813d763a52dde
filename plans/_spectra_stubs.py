"""Measuring the sources' spectra."""

from collections.abc import Sequence

import bluesky.plan_stubs as bps
from bluesky.utils import MsgGenerator

from lab_driver._route import SPECTROMETER, only
from lab_driver.errors import InputError, RunError
from lab_driver.optics import Spectrum
from lab_driver.plans._session import ATTEMPTS, Session
from lab_driver.runs._internal import SPECTRA_STREAM


def check_spectra(session: Session, sources: int, given: Sequence[Spectrum] | None) -> None:
    """Refuse, before anything moves, a run that will not get a spectrum of each source."""
    if given:
        if len(given) < sources or not all(isinstance(item, Spectrum) for item in given):
            raise InputError(f"spectra must hold a Spectrum for each of the {sources} sources")
    elif session.spectrometer is None or session.router is None:
        raise InputError(
            "give the sources' spectra, or a spectrometer and a router to measure them"
        )
    else:
        for source in range(sources):
            session.check_route(only(source, SPECTROMETER))


def take_spectra(session: Session, sources: int) -> MsgGenerator[list[Spectrum]]:
    """Return each source's spectrum, measuring those that the recording lacks."""
    recording, device = session.recording, session.spectrometer
    needs_dark = hasattr(device, "dark_frame") and session.can_route(())
    dark_is_current = False
    # Source 1 moves on next, so by hand it comes last.
    for source in reversed(range(sources)) if session.replugs.by_hand else range(sources):
        if recording.has_measured(source):
            session.replugs.reach(only(source, SPECTROMETER))
        for attempt in range(ATTEMPTS):
            if source in recording.spectra and not recording.saturated(source):
                break
            if source in recording.spectra:
                if not hasattr(device, "exposure_s"):
                    break
                exposure_s = yield from bps.rd(device.exposure_s)
                yield from session.set({device.exposure_s: exposure_s / 2})
                dark_is_current = False
            if needs_dark and not dark_is_current:
                yield from _take_dark_frame(session)
                dark_is_current = True
            route = only(source, SPECTROMETER)
            if attempt and source not in recording.spectra:
                yield from session.ask_again("no light reaches the spectrometer")
            yield from session.route(route)
            key = f"spectrum/{source + 1}/{attempt}"
            yield from session.read([device], SPECTRA_STREAM, "spectrum", key, route)
        if source not in recording.spectra:
            raise RunError(
                f"{device.name} sees no light from source {source + 1}: "
                "the source has gone dark, or the exposure is too short"
            )
    return [recording.spectra[source] for source in range(sources)]


def _take_dark_frame(session: Session) -> MsgGenerator[None]:
    device = session.spectrometer
    yield from session.route(())
    yield from session.set({device.dark_frame: True})
    yield from session.read([device], SPECTRA_STREAM, "dark frame", "dark frame", ())
    yield from session.set({device.dark_frame: False})
