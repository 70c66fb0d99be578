"""What is served at `--metrics`: the metrics, the status page, and the two documents that it reads."""

import time
from collections.abc import Callable
from http import HTTPStatus
from pathlib import Path
from typing import NamedTuple
from urllib.parse import parse_qsl

import h11
from prometheus_client import generate_latest

from gateway.daemon.admin.metrics import Metrics
from gateway.errors import InputError
from gateway.status.past import Past
from gateway.status.snapshot import Status

PAGE_FOLDER = Path(__file__).with_name("page")
# An answer is shared for this long, so that many readers cost little more than one.
STATUS_SHARED_S, HISTORY_SHARED_S = 0.2, 1.5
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
    def __init__(self, snapshot: Callable[[str], Status], recall: Callable[[float, int, str], Past]) -> None:
        """Each takes a site's name or "", and may raise InputError."""
        self._snapshot, self._recall = snapshot, recall
        self._shared: dict[tuple[str, int], tuple[float, Answer]] = {}  # by site and span
        # Read now, since an upgrade may replace them under a gateway that still runs.
        self._files = {
            f"/{path.name}": _answer(f"{_KINDS[path.suffix]}; charset=utf-8", path.read_bytes())
            for path in PAGE_FOLDER.iterdir()
            if path.suffix in _KINDS
        }

    def answer(self, request: h11.Request) -> Answer:
        path, _, query = request.target.decode(errors="replace").partition("?")
        if request.method not in (b"GET", b"HEAD"):
            return _refusal(HTTPStatus.NOT_FOUND, "Nothing can be changed here: use GET.")
        # Scrapers that were pointed at / keep their metrics.
        if path == "/metrics" or (path == "/" and _is_scraper(request)):
            return _answer(_METRICS, generate_latest(Metrics(self._snapshot(""))))
        options = dict(parse_qsl(query))
        site = options.get("site", "")
        if path == "/status.json":
            return self._share((site, 0), STATUS_SHARED_S, lambda: self._snapshot(site))
        if path == "/history.json":
            if not (seconds := SPANS_S.get(options.get("since", "1h"))):
                return _refusal(HTTPStatus.BAD_REQUEST, f"Give since= one of {', '.join(SPANS_S)}.")
            return self._share(
                (site, seconds), HISTORY_SHARED_S, lambda: self._recall(seconds, CHART_POINTS, site)
            )
        return self._files.get("/index.html" if path == "/" else path) or _refusal(
            HTTPStatus.NOT_FOUND, "The status page is at /, and the metrics are at /metrics."
        )

    def _share(self, key: tuple[str, int], seconds: float, make: Callable[[], Status | Past]) -> Answer:
        now = time.monotonic()
        self._shared = {each: kept for each, kept in self._shared.items() if now < kept[0]}
        if key not in self._shared:
            try:
                answer = _answer(_JSON, make().model_dump_json().encode())
            except InputError as error:
                return _refusal(HTTPStatus.NOT_FOUND, str(error))
            self._shared[key] = time.monotonic() + seconds, answer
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
