"""Bitget's requests, and what capture reads of its frames."""

import re
from collections.abc import Sequence
from functools import lru_cache

import msgspec

from recorder.base.streams import Stream
from recorder.venues.client import UNREADABLE, ClientProtocol, Control, ControlKind, Envelope, Request

ALL = "default"  # the symbol of a channel that covers every symbol
UNIFIED = "uta"  # the market of v3's private channels
_V1_MARKETS = {"sp": "spot", "mc": "usdt-futures"}
WITHOUT_SYMBOL = ("liquidation", "equity")
_BY_COIN = ("account", "account-crossed", "account-isolated")
INCREMENTAL = ("books", "books50")

_MEANINGS = {
    30001: ControlKind.REFUSAL,
    30016: ControlKind.REFUSAL,
    30004: ControlKind.LOGGED_OUT,
    30005: ControlKind.LOGIN_FAILED,
    30013: ControlKind.LOGIN_FAILED,
    30014: ControlKind.LOGIN_FAILED,
    30011: ControlKind.WRONG_KEY,
    30012: ControlKind.WRONG_KEY,
    30015: ControlKind.WRONG_KEY,
    30006: ControlKind.SLOW_DOWN,
    30007: ControlKind.SLOW_DOWN,
    30033: ControlKind.RECONNECT,
}
_REQUEST_BYTES = 4096
_V3_ARGS = 20  # v3 has closed sockets, with no error, on 25


class Arg(msgspec.Struct, frozen=True, gc=False, omit_defaults=True):
    """Names a stream, in v1 and v2 (`channel`, `instId`) or v3 (`topic`, `symbol`)."""

    instType: str = ""
    channel: str = ""
    instId: str = ""
    coin: str = ""
    topic: str = ""
    symbol: str = ""
    interval: str = ""


@lru_cache(maxsize=2**17)
def stream_of(arg: Arg) -> Stream:
    market = arg.instType.lower()
    channel = arg.channel or (f"{arg.topic}:{arg.interval}" if arg.interval else arg.topic)
    return Stream(_V1_MARKETS.get(market, market), arg.instId or arg.symbol or arg.coin or ALL, channel)


def arg_of(stream: Stream, api: str) -> Arg:
    market, symbol, channel = stream
    if channel in WITHOUT_SYMBOL or market == UNIFIED:
        symbol = ""
    if api == "v3":
        topic, _, interval = channel.partition(":")
        return Arg("UTA" if market == UNIFIED else market, topic=topic, symbol=symbol, interval=interval)
    if channel in _BY_COIN:
        return Arg(market.upper(), channel, coin=symbol)
    return Arg(market.upper(), channel, symbol)


class _Links(msgspec.Struct, gc=False):
    sequence: int | None = msgspec.field(default=None, name="seq")
    previous: int | None = msgspec.field(default=None, name="pseq")


class _Update(msgspec.Struct, gc=False):
    data: tuple[_Links]


class _Frame(msgspec.Struct, gc=False):
    arg: Arg | None = None
    action: str = ""
    data: list[_Links | list[msgspec.Raw]] | _Links | None = None
    event: str = ""
    op: str = ""
    code: int | str | None = None
    msg: str | None = None


_decode = msgspec.json.Decoder(_Frame, strict=False).decode
_decode_update = msgspec.json.Decoder(_Update, strict=False).decode


def _links_of(payload: bytes) -> _Links | None:
    """They follow the last level, where the venue puts them today, so the levels need no parsing."""
    after_levels = payload.rpartition(b"]],")[2]
    try:
        (links,) = _decode_update(b'{"data":[{' + after_levels).data
    except UNREADABLE:
        return None
    return None if links.sequence is None or links.previous is None else links


class BitgetClient(ClientProtocol):
    head_end = b"}"  # that of `arg`
    read_links = staticmethod(_links_of)

    def read(self, payload: bytes) -> Envelope | Control | None:
        if payload == b"pong":
            return None
        frame = _decode(payload)
        if frame.event or frame.arg is None:
            return _control(frame)
        stream = stream_of(frame.arg)
        is_snapshot = frame.action == "snapshot"
        data = frame.data
        first = data[0] if type(data) is list and data else data
        if type(first) is _Links:
            return Envelope(stream, is_snapshot, first.sequence, first.previous)
        return Envelope(stream, is_snapshot)

    def is_head_of_data(self, head: bytes) -> bool:
        return b'"action"' in head and b'"arg"' in head

    def requests(self, streams: Sequence[Stream], *, subscribe: bool) -> list[Request]:
        head = b'{"op":"%s","args":[' % (b"subscribe" if subscribe else b"unsubscribe")
        groups: list[dict[Stream, bytes]] = []
        room = 0
        for stream in streams:
            arg = msgspec.json.encode(arg_of(stream, self.api))
            if len(arg) >= room or (self.api == "v3" and len(groups[-1]) >= _V3_ARGS):
                groups.append({})
                room = _REQUEST_BYTES - len(head) - 2
            groups[-1][stream] = arg
            room -= len(arg) + 1
        return [Request((head + b",".join(group.values()) + b"]}").decode(), list(group)) for group in groups]


def _control(frame: _Frame) -> Control | None:
    stream = None if frame.arg is None else stream_of(frame.arg)
    code = int(frame.code or 0)
    message = frame.msg or ""
    if code == 0 and frame.event != "error":
        kind = {"subscribe": ControlKind.ACK, "login": ControlKind.LOGGED_IN}.get(frame.event)
        return Control(kind, stream) if kind else None
    if stream is None and (quoted := re.search(r"\{.*\}", message)):  # v3 quotes the arg in the message
        try:
            stream = stream_of(msgspec.json.decode(quoted[0], type=Arg))
        except msgspec.MsgspecError:
            stream = None
    kind = _MEANINGS.get(code, ControlKind.REFUSAL if stream else ControlKind.ERROR)
    if frame.op == "unsubscribe" and kind is ControlKind.REFUSAL:
        kind = ControlKind.ERROR
    return Control(kind, stream, f"{code} {message}")
