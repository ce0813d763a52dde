"""The server."""

import errno
import secrets
import socket
from collections.abc import Callable, Iterable
from contextlib import suppress

import uvicorn
from starlette.applications import Starlette

from lab_driver.errors import InputError
from lab_driver.formats._internal import PathLike
from lab_driver.viewer._access import is_loopback
from lab_driver.viewer._app import create_app

USUAL_PORT = 8765


def serve(
    folder: PathLike,
    *,
    host: str = "127.0.0.1",
    port: int | None = None,
    token: str | None = None,
    names: Iterable[str] = (),
    ready: Callable[[str], object] = print,
) -> None:
    """Show a folder of runs to browsers, until interrupted.

    Parameters
    ----------
    folder : path
    host : str
        The address to listen on. By default only this computer can reach it.
    port : int, optional
        8765 by default, or any free one if that is taken. 0 also takes any.
    token : str, optional
        What a browser must show. An address that others can reach gets a random one by default.
    names : iterable of str
        Host names to answer to, besides this computer's own.
    ready : callable
        Called with the address to open.
    """
    token = token_for(host, token)
    app = create_app(folder, host=host, token=token, names=names)
    with listen(host, port) as listener, suppress(KeyboardInterrupt):
        ready(address(host, listener.getsockname()[1], token))
        server_for(app).run([listener])


def token_for(host: str, given: str | None) -> str | None:
    """Return the token that was given, or a random one if the address needs one."""
    return secrets.token_urlsafe(24) if given is None and not is_loopback(host) else given


def address(host: str, port: int, token: str | None) -> str:
    """Return what to open in a browser."""
    name = socket.gethostname() if host in ("", "0.0.0.0", "::") else host
    return f"http://{f'[{name}]' if ':' in name else name}:{port}/" + f"?token={token}" * bool(
        token
    )


def listen(host: str, port: int | None) -> socket.socket:
    """Return a socket that already listens, so that the address works as soon as it is told."""
    family = socket.AF_INET6 if ":" in host else socket.AF_INET
    try:
        return socket.create_server((host, USUAL_PORT if port is None else port), family=family)
    except OSError as error:
        if port is None and error.errno == errno.EADDRINUSE:
            return listen(host, 0)
        raise InputError(f"cannot listen on {host}, port {port}: {error.strerror}") from None


def server_for(app: Starlette) -> uvicorn.Server:
    """Return a quiet server. A log of requests would hold the token."""
    config = uvicorn.Config(
        app, log_level="warning", access_log=False, ws="none", timeout_graceful_shutdown=2
    )
    return uvicorn.Server(config)
