"""The web application. It answers only GET, and writes nothing."""

import json
import time
import zlib
from collections.abc import AsyncIterator, Iterable
from contextlib import asynccontextmanager
from importlib import resources
from pathlib import Path

from starlette.applications import Starlette
from starlette.middleware import Middleware
from starlette.middleware.base import BaseHTTPMiddleware
from starlette.requests import Request
from starlette.responses import FileResponse, PlainTextResponse, Response
from starlette.routing import Route

from lab_driver.formats._internal import PathLike
from lab_driver.viewer._access import Access
from lab_driver.viewer._pages import Pages, Sections, templates

_ASSETS = {"viewer.js": "text/javascript", "viewer.css": "text/css"}
# Anyone may have put a report.html into a shared folder, so it may run and fetch nothing.
_REPORT_POLICY = (
    "sandbox allow-same-origin; default-src 'none'; style-src 'unsafe-inline'; img-src data:; "
    "frame-ancestors 'self'"
)
_NO_RUN = {"state": "<p>There is no such run here. If it begins, it will appear.</p>"}


def create_app(
    folder: PathLike,
    *,
    host: str = "127.0.0.1",
    token: str | None = None,
    names: Iterable[str] = (),
) -> Starlette:
    """Return the viewer as an ASGI application, for a server that listens on ``host``.

    The parameters are those of `serve`, except that no token is made up.

    Examples
    --------
    >>> from starlette.testclient import TestClient
    >>> with TestClient(create_app("."), base_url="http://127.0.0.1") as browser:
    ...     print(browser.get("/").status_code)
    200
    """
    access, pages = Access(host, token, names), Pages(Path(folder))

    def sections_for(request: Request) -> Sections | None:
        request.app.state.last_asked = time.monotonic()
        name = request.query_params.get("run")
        return pages.listing() if name is None else pages.run(name)

    def page(request: Request) -> Response:
        found, name = sections_for(request), request.query_params.get("run")
        text = templates.get_template("page.html.jinja").render(
            title=pages.root.name if name in (None, ".") else name,
            is_run=name is not None,
            sections=[(key, _stamp(key, html), html) for key, html in (found or _NO_RUN).items()],
        )
        return Response(
            text.encode(errors="replace"), 200 if found else 404, media_type="text/html"
        )

    def news(request: Request) -> Response:
        shown, answer = request.query_params.get("shown", "").split(","), []
        for key, html in (sections_for(request) or _NO_RUN).items():
            stamp = _stamp(key, html)
            answer.append({"id": key, "stamp": stamp, "html": None if stamp in shown else html})
        return Response(json.dumps(answer), media_type="application/json")

    def report(request: Request) -> Response:
        found = pages.files(request.query_params.get("run", ""))
        if found is None or not found[1].get("report", found[0]).is_file():
            return PlainTextResponse("There is no such report.", 404)
        policy = {"Content-Security-Policy": _REPORT_POLICY}
        return FileResponse(found[1]["report"], media_type="text/html", headers=policy)

    def asset(request: Request) -> Response:
        name = request.scope["path"].rpartition("/")[2]
        content = resources.files(__package__).joinpath(name).read_bytes()
        return Response(content, media_type=_ASSETS[name])

    @asynccontextmanager
    async def lifespan(app: Starlette) -> AsyncIterator[None]:
        try:
            yield
        finally:
            pages.estimator.close()

    routes = [Route("/", page), Route("/news", news), Route("/report", report)]
    app = Starlette(
        routes=[*routes, *(Route(f"/{name}", asset) for name in _ASSETS)],
        middleware=[Middleware(BaseHTTPMiddleware, dispatch=access)],
        lifespan=lifespan,
    )
    app.state.last_asked = None
    return app


def _stamp(key: str, html: str) -> str:
    return f"{zlib.crc32((key + html).encode(errors='replace')):08x}"
