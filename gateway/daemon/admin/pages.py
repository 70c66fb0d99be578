"""What is served at `--metrics`: the metrics, the status page, and the documents that it reads."""

from collections.abc import Callable
from http import HTTPStatus
from pathlib import Path
from typing import NamedTuple
from urllib.parse import parse_qsl

import h11
import trio
from prometheus_client import generate_latest
from pydantic_core import to_json

from gateway.daemon.admin.metrics import Metrics
from gateway.errors import InputError
from gateway.status.findings import findings, site_line
from gateway.status.past import Past
from gateway.status.snapshot import Status

PAGE_FOLDER = Path(__file__).with_name("page")
# An answer is shared for this long, so that many readers cost little more than one.
AIM_SHARED_S, STATUS_SHARED_S, HISTORY_SHARED_S = 0.1, 0.2, 1.5
SPANS_S = {"1m": 60, "10m": 600, "1h": 3600, "24h": 86400, "7d": 7 * 86400, "30d": 30 * 86400}
CHART_POINTS = 240

_METRICS = "text/plain; version=0.0.4; charset=utf-8"
_JSON = "application/json"
_KINDS = {".html": "text/html", ".css": "text/css", ".js": "text/javascript", ".svg": "image/svg+xml"}
_POLICY = "default-src 'self'; base-uri 'none'; form-action 'none'"


class Answer(NamedTuple):
    code: HTTPStatus
    headers: list[tuple[str, str]]
    body: bytes


class Pages:
    def __init__(
        self,
        snapshot: Callable[[str], Status],
        recall: Callable[[float, int, str], Past],
        aim: Callable[[str, str], object],
    ) -> None:
        """Each takes a site's name or "", and may raise InputError."""
        self._snapshot, self._recall, self._aim = snapshot, recall, aim
        self._shared: dict[object, tuple[float, Answer]] = {}
        self._one_scrape = trio.CapacityLimiter(1)
        # Read now, since an upgrade may replace them under a gateway that still runs.
        self._files = {
            f"/{path.name}": _answer(f"{_KINDS[path.suffix]}; charset=utf-8", path.read_bytes())
            for path in PAGE_FOLDER.iterdir()
            if path.suffix in _KINDS
        }

    async def answer(self, request: h11.Request) -> Answer:
        path, _, query = request.target.decode(errors="replace").partition("?")
        if request.method not in (b"GET", b"HEAD"):
            return _refusal(HTTPStatus.NOT_FOUND, "Nothing can be changed here: use GET.")
        # Scrapers that were pointed at / keep their metrics.
        if path == "/metrics" or (path == "/" and _is_scraper(request)):
            async with self._one_scrape:  # a large hub's take long to write, and its sites must not wait
                return _answer(
                    _METRICS, await trio.to_thread.run_sync(generate_latest, Metrics(self._snapshot("")))
                )
        options = dict(parse_qsl(query))
        site, link, seconds = (
            options.get("site", ""),
            options.get("link", ""),
            SPANS_S.get(options.get("since", "1h")),
        )
        match path:
            case "/status.json":
                return self._share(STATUS_SHARED_S, self._snapshot, site)
            case "/overview.json":
                return self._share(STATUS_SHARED_S, self._overview, site)
            case "/aim.json":
                return self._share(AIM_SHARED_S, self._aim, site, link)
            case "/history.json" if seconds:
                return self._share(HISTORY_SHARED_S, self._recall, seconds, CHART_POINTS, site)
            case "/history.json":
                return _refusal(HTTPStatus.BAD_REQUEST, f"Give since= one of {', '.join(SPANS_S)}.")
        return self._files.get("/index.html" if path == "/" else path) or _refusal(
            HTTPStatus.NOT_FOUND, "The status page is at /, and the metrics are at /metrics."
        )

    def _overview(self, site: str) -> dict[str, object]:
        """The status with its findings, and with only a line for each site."""
        status = self._snapshot(site)
        return vars(status) | {
            "findings": list(findings(status)),
            "sites": None if status.sites is None else [site_line(*each) for each in status.sites.items()],
            "outages": status.outages + sum(each.outages for each in (status.sites or {}).values()),
        }

    def _share(self, seconds: float, make: Callable[..., object], *arguments: object) -> Answer:
        now, key = trio.current_time(), (make, arguments)
        self._shared = {each: kept for each, kept in self._shared.items() if now < kept[0]}
        if key not in self._shared:
            try:
                answer = _answer(_JSON, to_json(make(*arguments), inf_nan_mode="null"))
            except InputError as error:
                return _refusal(HTTPStatus.NOT_FOUND, str(error))
            self._shared[key] = trio.current_time() + seconds, answer
        return self._shared[key][1]


def _is_scraper(request: h11.Request) -> bool:
    accepted = dict(request.headers).get(b"accept", b"")
    return b"version=0.0.4" in accepted or b"openmetrics" in accepted


def _answer(kind: str, body: bytes, code: HTTPStatus = HTTPStatus.OK) -> Answer:
    headers = [("Content-Type", kind), ("Content-Length", str(len(body))), ("Cache-Control", "no-store")]
    if kind.startswith("text/html"):
        headers.append(("Content-Security-Policy", _POLICY))
    return Answer(code, headers, body)


def _refusal(code: HTTPStatus, reason: str) -> Answer:
    return _answer("text/plain; charset=utf-8", f"{reason}\n".encode(), code)
