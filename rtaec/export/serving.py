"""Serving the demo page to this machine alone."""

import contextlib
import functools
import http.server
from pathlib import Path
from typing import Any

from rtaec.errors import InputError

HOST = "127.0.0.1"  # which browsers trust with a microphone, as they do https
POLICY = "default-src 'self'; script-src 'self' 'wasm-unsafe-eval'"  # so the browser lets nothing leave the page


class _Handler(http.server.SimpleHTTPRequestHandler):
    # Windows takes these from its registry, where they are often wrong.
    extensions_map = {".js": "text/javascript", ".css": "text/css", ".wasm": "application/wasm"}  # noqa: RUF012

    def handle(self) -> None:
        with contextlib.suppress(ConnectionError):  # a page was closed while it loaded
            super().handle()

    def end_headers(self) -> None:
        self.send_header("Content-Security-Policy", POLICY)
        self.send_header("Cache-Control", "no-store")
        super().end_headers()

    def log_message(self, *_args: Any) -> None:
        pass


def open_server(folder: Path, port: int) -> http.server.ThreadingHTTPServer:
    """It holds the port, and answers once `serve_forever` is called. The folder need not exist before then."""
    try:
        return http.server.ThreadingHTTPServer((HOST, port), functools.partial(_Handler, directory=str(folder)))
    except OSError as error:
        raise InputError(
            f"cannot serve on port {port}: {error.strerror}; give --serve another, or 0 for any"
        ) from error
