"""Prometheus metrics and a health route, served from a thread so that they answer even if the loop hangs."""

import logging
import socket
import threading
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler
from socketserver import ThreadingTCPServer
from typing import TypeVar

import msgspec
from prometheus_client import CollectorRegistry, ProcessCollector, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from recorder.base.errors import RecorderError
from recorder.capture.status import Condition
from recorder.operate.daemon.status import Status

log = logging.getLogger(__name__)

K = TypeVar("K", bound=tuple[str, ...])
T = TypeVar("T")

_COUNTERS = (
    "frames",
    "reconnects",
    "resyncs",
    "journal_bytes",
    "frames_shed",
    "roll_restarts",
    "undecodable_frames",
)


class _Collector(Collector):
    def __init__(self, current: Callable[[], Status]) -> None:
        self._current = current

    def collect(self) -> Iterator[Metric]:
        status = self._current()
        feeds = {(feed.name, feed.exchange): feed for feed in status.feeds}
        for name, meaning, of_feed in (
            ("feed_up", "1 if rows are landing for what was asked.", lambda f: f.state == "live"),
            ("connections", "Open sockets.", lambda f: f.connections),
            ("streams", "Streams planned.", lambda f: f.streams),
            ("open_gaps", "Streams that no connection has.", lambda f: f.open_gaps),
            ("refused_streams", "Streams that the venue refused.", lambda f: f.refused),
            ("frames", "Data frames received.", lambda f: f.frames),
            ("reconnects", "Connections lost, failed or replaced.", lambda f: f.reconnects),
            ("resyncs", "Books resubscribed.", lambda f: f.resyncs),
            ("last_data_timestamp_seconds", "When data last came; 0 if never.", lambda f: f.last_data / 1e9),
            ("delay_seconds", "How far the slowest socket is behind the venue.", lambda f: f.delay),
            ("undecodable_frames", "Frames that the roll could not decode.", lambda f: f.undecodable),
            ("unknown_fields", "Fields that no schema knows, by channel.", lambda f: len(f.unknown_fields)),
            ("backfills_owed", "Streams with an outage still to fill.", lambda f: f.backfills_owed),
            ("backfill_age_seconds", "How long the oldest of those has waited.", lambda f: f.backfill_age),
        ):
            yield _family(name, meaning, ["feed", "exchange"], feeds, of_feed)
        for name, meaning, failing in (
            ("failing_streams", "Streams that yield no rows, and make their feed degraded.", True),
            ("noted_streams", "Streams in such a condition that are only listed.", False),
        ):
            counts: dict[tuple[str, ...], int] = {
                (*key, condition): 0 for key in feeds for condition in Condition
            }
            for key, feed in feeds.items():
                for fault in feed.faults:
                    if fault.failing == failing:
                        counts[*key, fault.condition] += len(fault.streams)
            yield _family(name, meaning, ["feed", "exchange", "condition"], counts, float)
        journals = {(journal.name,): journal for journal in status.journals}
        for name, meaning, of_journal in (
            ("journal_bytes", "Compressed bytes written.", lambda j: j.bytes_written),
            ("journal_buffered_bytes", "Received and not yet on disk.", lambda j: j.buffered),
            ("journal_failing", "1 while writes fail.", lambda j: bool(j.error)),
            ("frames_shed", "Frames dropped because the buffer was full.", lambda j: j.frames_shed),
            ("roll_lag_seconds", "Recording not yet in Parquet.", lambda j: j.roll_lag),
            ("roll_problems", "Faults in the last roll.", lambda j: len(j.roll_problems)),
        ):
            yield _family(name, meaning, ["journal"], journals, of_journal)
        for name, meaning, of_daemon in (
            ("healthy", "1 if `recorder status` would pass.", lambda s: s.healthy),
            ("disk_free_bytes", "Free space under the data directory.", lambda s: s.free_disk),
            ("roll_restarts", "Times that the roll process died.", lambda s: s.roll_restarts),
            ("uploads_waiting", "Files not yet in the store.", lambda s: s.uploads_waiting),
            ("uploads_failing", "1 while uploads fail.", lambda s: bool(s.upload_error)),
            ("config_refused", "1 if the last reload was refused.", lambda s: bool(s.config_error)),
        ):
            yield _family(name, meaning, [], {(): status}, of_daemon)
        if audit := status.last_audit:
            left = {(found.exchange, found.table): found.streams for found in audit.incomplete}
            meaning = "Streams that the last `audit --repair` left incomplete."
            yield _family("audit_incomplete_streams", meaning, ["exchange", "table"], left, float)
            yield _family("audit_timestamp_seconds", "When it ran.", [], {(): audit.time / 1e9}, float)


def _family(
    name: str, meaning: str, labels: list[str], items: Mapping[K, T], value: Callable[[T], float]
) -> Metric:
    kind = CounterMetricFamily if name in _COUNTERS else GaugeMetricFamily
    family = kind(f"recorder_{name}", meaning, labels=labels)
    for key, item in items.items():
        family.add_metric(key, float(value(item)))
    return family


@contextmanager
def serving_metrics(address: tuple[str, int], latest: Callable[[], Status]) -> Iterator[None]:
    def current() -> Status:
        return msgspec.structs.replace(latest()).judge(time.time_ns())

    registry = CollectorRegistry()
    registry.register(_Collector(current))
    ProcessCollector(registry=registry)

    class Handler(BaseHTTPRequestHandler):
        timeout = 10

        def do_GET(self) -> None:
            path = self.path.partition("?")[0].rstrip("/")
            if path == "/metrics":
                self._reply(200, "text/plain; version=0.0.4; charset=utf-8", generate_latest(registry))
            elif path in ("/health", "/healthz"):
                status = current()
                self._reply(200 if status.healthy else 503, "application/json", msgspec.json.encode(status))
            else:
                self._reply(404, "text/plain", b"try /metrics or /health\n")

        def _reply(self, code: int, kind: str, body: bytes) -> None:
            self.send_response(code)
            self.send_header("Content-Type", kind)
            self.send_header("Content-Length", str(len(body)))
            self.end_headers()
            self.wfile.write(body)

        def log_message(self, format: str, *args: object) -> None:
            pass

    class MetricsServer(ThreadingTCPServer):  # unlike HTTPServer, it does not look up its own name
        address_family = socket.AF_INET6 if ":" in address[0] else socket.AF_INET
        allow_reuse_address = daemon_threads = True

        def handle_error(self, request: object, client_address: object) -> None:
            log.debug("a metrics request failed", exc_info=True)

    try:
        server = MetricsServer(address, Handler)
    except OSError as error:
        raise RecorderError(f"cannot serve metrics on {address[0]}:{address[1]}: {error.strerror}") from None
    threading.Thread(target=server.serve_forever, args=(0.1,), name="metrics", daemon=True).start()
    try:
        yield
    finally:
        server.shutdown()
        server.server_close()
