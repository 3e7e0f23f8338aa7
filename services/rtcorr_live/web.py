"""``/metrics``, ``/healthz`` and ``/readyz``."""

from collections.abc import Callable
from http.server import BaseHTTPRequestHandler

from prometheus_client import CONTENT_TYPE_PLAIN_0_0_4, generate_latest

from rtcorr_live.access import Access, GuardedServer
from rtcorr_live.metrics import Metrics

Probe = Callable[[], str | None]
"""Returns what is wrong, if anything is."""


def web_server(access: Access, metrics: Metrics, health: Probe, readiness: Probe) -> GuardedServer:
    """Return the HTTP server, bound."""
    probes = {"/healthz": health, "/readyz": readiness}

    class Handler(BaseHTTPRequestHandler):
        timeout = 5

        def do_GET(self) -> None:
            path, kind = self.path.partition("?")[0], "text/plain; charset=utf-8"
            if path == "/metrics":
                status, body, kind = 200, generate_latest(metrics.registry), CONTENT_TYPE_PLAIN_0_0_4
            elif path in probes:
                problem = probes[path]()
                status, body = 503 if problem else 200, f"{problem or 'ok'}\n".encode()
            else:
                status, body = 404, b"try /metrics, /healthz or /readyz\n"
            self.send_response(status)
            self.send_header("Content-Type", kind)
            self.send_header("Content-Length", str(len(body)))
            self.end_headers()
            self.wfile.write(body)

        def log_message(self, format: str, *arguments: object) -> None:
            """Scrapes are not worth a line each."""

    return GuardedServer(access, "http", Handler)
