"""The exchanges, as pure code: bytes in, bytes and rows out.

Each folder has `protocol` (what capture needs; no pyarrow), `schemas` and `decoder`.
"""

from importlib import import_module
from typing import TYPE_CHECKING

from recorder.base.errors import choose
from recorder.venues.protocol import Venue

if TYPE_CHECKING:
    from recorder.venues.decoding import Decoder

EXCHANGES = ("bitget", "bingx", "bitopro", "bge")


def venue_of(exchange: str) -> Venue:
    venue: Venue = import_module(f"{__name__}.{choose('exchange', exchange, EXCHANGES)}.protocol").VENUE
    return venue


def decoder_of(exchange: str) -> "Decoder":
    decoder: Decoder = import_module(f"{__name__}.{choose('exchange', exchange, EXCHANGES)}.decoder").DECODER
    return decoder
