"""BitoPro's conversation with a client: the URL subscribes, and only control frames are heard."""

from typing import ClassVar

from recorder.simulator import wire
from recorder.simulator.bitopro import frames, rest
from recorder.simulator.clock import Clock
from recorder.simulator.connection import Connection
from recorder.simulator.exchange import Settings
from recorder.simulator.http import Request, Response
from recorder.simulator.market import Market, Step
from recorder.simulator.topic import Topic
from recorder.simulator.venue import Heartbeat, Venue

_PREFIX = "/ws/v1/pub/"


class Bitopro(Venue):
    name = "bitopro"
    spellings: ClassVar = {"spot": "{}_USDT"}
    rest_prefix = "/v3"
    trade_resolution_ns = 1_000_000_000

    def __init__(self, settings: Settings, clock: Clock) -> None:
        super().__init__(settings, clock)
        self.window = 20  # how many of the latest trades every trade frame repeats

    def url(self, market: str | None = None, api: str = "v2", private: bool = False) -> str:
        return self._address("/ws")

    def burst(self, symbol: str, n: int) -> None:
        """Make `n` trades in one step. Those that do not fit in the window are never sent."""
        self._advance(self.market(symbol), n)
        self._flush()

    def _refusal(self, request: Request, host: str) -> int | None:
        # A bad URL gets a plain 200 in place of the upgrade.
        return None if self._topics(request) else 200

    def _heartbeat(self, connection: Connection) -> Heartbeat:
        return Heartbeat(every=1, patience=60)

    def _ping(self, connection: Connection) -> None:
        connection.write(wire.frame(wire.PING))

    def _on_pong(self, connection: Connection) -> None:
        connection.heard()

    def _on_open(self, connection: Connection, request: Request) -> None:
        for topic in self._topics(request):
            # The first frame is stamped now, even if the market last moved long ago.
            market = self.market(topic.symbol)
            self._number_book(market, max(market.sequence, self.clock.ms()))
            self._subscribe(connection, topic)

    def _topics(self, request: Request) -> list[Topic]:
        stream, _, in_path = request.path.removeprefix(_PREFIX).partition("/")
        items = (in_path or request.query.get("pairs", "")).split(",")
        topics = [frames.parse_topic(stream, item) for item in items]
        known = [topic for topic in topics if topic and self.is_listed(topic.symbol)]
        return [] if in_path and len(known) < len(items) else known

    def _past_trades(self) -> int:
        return self.window

    def _next_sequence(self, market: Market) -> int:
        # There is no sequence on the wire, so frame times are kept distinct to name each book.
        return max(market.sequence + 1, self.clock.ms())

    def _next_trade_id(self, market: Market, ms: int, index: int) -> None:
        return None

    def _render(self, market: Market, topic: Topic, step: Step | None) -> list[wire.Push]:
        return frames.render(market, topic, step, self.window)

    def _rest(self, request: Request) -> Response:
        return rest.answer(self, request)
