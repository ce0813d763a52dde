"""Runs to and from a Tiled server."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any
from urllib.parse import urlsplit, urlunsplit

import numpy as np

from lab_driver.errors import InputError, LabDriverError, RunError
from lab_driver.formats._internal import PathLike
from lab_driver.runs._log import Document
from lab_driver.runs._recording import METADATA_KEY
from lab_driver.runs._store import read_documents


def is_address(path: PathLike) -> bool:
    """Return whether this names a server, and not a file."""
    return str(path).startswith(("http://", "https://"))


def public(path: PathLike) -> str:
    """Return a path, or an address without its key, as messages and reports may show it."""
    return str(path).partition("?")[0] if is_address(path) else str(path)


@contextmanager
def _talking_to(address: str) -> Iterator[None]:
    if not is_address(address):
        raise InputError(f"{address}: a Tiled address begins with http:// or https://")
    try:
        yield
    except ImportError as error:
        raise InputError(f"Tiled needs `pip install 'lab_driver[tiled]'` ({error})") from None
    except LabDriverError:
        raise
    except KeyError as error:
        raise InputError(f"{public(address)}: Tiled holds no {error}") from None
    except Exception as error:
        cause = str(error).partition("?")[0] or type(error).__name__
        raise RunError(f"{public(address)}: Tiled failed: {cause}") from error


def connect(address: str) -> Any:
    """Return the client of a container. The key comes from ``?api_key=`` or ``TILED_API_KEY``."""
    with _talking_to(address):
        import bluesky_tiled_plugins  # noqa: F401
        from tiled.client import from_uri

        return from_uri(address, remember_me=False)


def send_to_tiled(folder: PathLike, address: str) -> str:
    """Copy a run folder's runs to a Tiled container, unless they are there already.

    Returns the address of the last one, which `lab_driver.bench.analyze` takes.
    """
    container = connect(address)
    runs: list[list[tuple[str, Document]]] = []
    for name, document in read_documents(folder):
        if name == "start":
            runs.append([])
        runs[-1].append((name, document))
    if not runs:
        raise InputError(f"{folder}: holds no documents")
    with _talking_to(address):
        from bluesky_tiled_plugins import TiledWriter

        for documents in runs:
            start = documents[0][1]
            if start["uid"] not in container:
                writer = TiledWriter(container)
                for name, document in _closed(documents):
                    writer(name, document)
        return f"{public(container.uri).rstrip('/')}/{start['uid']}"


def _closed(documents: list[tuple[str, Document]]) -> list[tuple[str, Document]]:
    """Give a killed run the stop document without which the writer would keep its last batch."""
    (_, start), (last_name, last) = documents[0], documents[-1]
    if last_name == "stop":
        return documents
    stop = {"uid": f"{start['uid']}-stop", "run_start": start["uid"], "exit_status": "fail"}
    stop |= {"time": last.get("time", start["time"]), "reason": "the process was killed"}
    return [*documents, ("stop", stop)]


def read_tiled(address: str) -> list[tuple[str, Document]]:
    """Return the documents of a run in Tiled, after those of the runs that it resumes."""
    parts = urlsplit(address)
    parent, _, uid = parts.path.rstrip("/").rpartition("/")
    if not uid or parts.path.rstrip("/").endswith("/api/v1/metadata"):
        raise InputError(f"{public(address)}: add the run's uid to the address")
    if "/api/v1/metadata" not in parent:
        parent = f"/api/v1/metadata{parent}"
    container = connect(urlunsplit(parts._replace(path=f"{parent}/")))
    with _talking_to(address):
        import dask

        last = container[uid]
        earlier = last.metadata["start"].get(METADATA_KEY, {}).get("resumes", [])
        runs = [*(container[each] for each in earlier), last]
        # Tiled reads tables through Dask, which would turn a cell that holds an array into text.
        with dask.config.set({"dataframe.convert-string": False}):
            return [pair for run in runs for pair in _documents(run)]


def _documents(run: Any) -> Iterator[tuple[str, Document]]:
    """Rebuild a run's documents from its tables and arrays, which every server can give."""
    start = dict(run.metadata["start"])
    yield "start", start
    for name, stream in run.items():
        descriptor = dict(stream.metadata)
        descriptor |= {"name": name, "run_start": start["uid"], "uid": f"{start['uid']}/{name}"}
        descriptor["object_keys"] = {}
        for key, data_key in descriptor["data_keys"].items():
            descriptor["object_keys"].setdefault(data_key.get("object_name"), []).append(key)
        yield "descriptor", descriptor
        columns: dict[str, Any] = {}
        for key, part in getattr(stream, "base", stream).items():
            content = part.read()
            is_table = part.structure_family == "table"
            columns |= {c: content[c].to_list() for c in content} if is_table else {key: content}
        keys = [key for key in descriptor["data_keys"] if key in columns]
        # Tables need not keep their order, but arrays are in the order of arrival.
        by_time = np.argsort(columns.get("time", []), kind="stable")
        for arrival, row in enumerate(by_time):
            data = {k: _cell(columns[k], row, arrival) for k in keys}
            place = {"descriptor": descriptor["uid"], "seq_num": int(columns["seq_num"][row])}
            yield "event", {**place, "data": data}


def _cell(column: Any, row: int, arrival: int) -> Any:
    value = column[row if isinstance(column, list) else arrival]
    return np.stack(value) if getattr(value, "dtype", None) == np.dtype(object) else value
