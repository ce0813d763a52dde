"""Who may look: the Host header and the token."""

import ipaddress
import re
import secrets
import socket
from collections.abc import Iterable

from starlette.middleware.base import RequestResponseEndpoint
from starlette.requests import Request
from starlette.responses import PlainTextResponse, Response

from lab_driver.errors import InputError

_HOST = re.compile(r"(?:\[([0-9a-f:.]+)\]|([a-z0-9._-]+))(?::\d+)?")
_TOKEN = re.compile(r"[A-Za-z0-9_-]{12,}")
_HEADERS = {
    "Content-Security-Policy": (
        "default-src 'none'; script-src 'self'; style-src 'self'; img-src data:; "
        "connect-src 'self'; frame-src 'self'; frame-ancestors 'none'; base-uri 'none'"
    ),
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "no-referrer",
    "Cache-Control": "no-store",
}


def _address(host: str) -> ipaddress.IPv4Address | ipaddress.IPv6Address | None:
    try:
        return ipaddress.ip_address(host)
    except ValueError:
        return None


def is_loopback(host: str) -> bool:
    """Return whether only this computer can reach the address."""
    address = _address(host)
    return address.is_loopback if address else host.lower() == "localhost"


class Access:
    """Middleware that lets a request in, or says why not."""

    def __init__(self, host: str, token: str | None, names: Iterable[str]) -> None:
        self._shared = not is_loopback(host)
        if self._shared and token is None:
            raise InputError(f"other computers can reach {host!r}, so the viewer needs a token")
        if token is not None and not _TOKEN.fullmatch(token):
            raise InputError("a token is 12 or more letters, digits, hyphens or underscores")
        own = (host, socket.gethostname(), f"{socket.gethostname()}.local") if self._shared else ()
        self._token, self._names = token, {name.lower() for name in (*own, *names)}

    def _knows(self, header: str) -> bool:
        # A web page can point a name of its own at this computer, but not a bare address.
        parts = _HOST.fullmatch(header.lower())
        name = parts[1] or parts[2] if parts else "?"
        return is_loopback(name) or name in self._names or (self._shared and bool(_address(name)))

    async def __call__(self, request: Request, call_next: RequestResponseEndpoint) -> Response:
        response = await self._answer(request, call_next)
        for header, value in _HEADERS.items():
            response.headers.setdefault(header, value)
        return response

    async def _answer(self, request: Request, call_next: RequestResponseEndpoint) -> Response:
        if not self._knows(request.headers.get("host", "")):
            return PlainTextResponse("Unknown host name; see --allow-host.", 400)
        if self._token is None:
            return await call_next(request)
        # A browser shares cookies among ports, and each viewer has its own token.
        cookie = f"lab-driver-{(request.scope.get('server') or ('', 0))[1]}"
        given = request.query_params.get("token") or request.cookies.get(cookie, "")
        if not secrets.compare_digest(given.encode(errors="replace"), self._token.encode()):
            return PlainTextResponse(
                "Open the address that the viewer printed, with its token.", 403
            )
        response = await call_next(request)
        response.set_cookie(cookie, self._token, httponly=True, samesite="lax")
        return response
