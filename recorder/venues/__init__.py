"""The venues, a folder each, and what they have in common. docs/architecture.md says how to add one."""

from functools import cache
from importlib import import_module
from importlib.util import find_spec
from types import ModuleType
from typing import TYPE_CHECKING

from recorder.base.errors import choose
from recorder.venues.import_rules import ImportRules
from recorder.venues.protocol import Venue

if TYPE_CHECKING:
    from recorder.venues.decoding import Decoder
    from recorder.venues.server import Server
    from recorder.venues.simulator.venue import SimulatedVenue

EXCHANGES = ("bitget", "bingx", "bitopro", "bge", "binance", "okx", "bybit")


def venue_of(exchange: str) -> Venue:
    venue: Venue = _module(exchange, "protocol").VENUE
    return venue


def decoder_of(exchange: str) -> "Decoder":
    decoder: Decoder = _module(exchange, "decoder").DECODER
    return decoder


def server_of(exchange: str) -> "type[Server]":
    server: type[Server] = _module(exchange, "server").SERVER
    return server


def simulator_of(exchange: str) -> "type[SimulatedVenue]":
    simulator: type[SimulatedVenue] = _module(exchange, "simulator").SIMULATOR
    return simulator


@cache
def _module(exchange: str, name: str) -> ModuleType:
    return import_module(f"{__name__}.{choose('exchange', exchange, EXCHANGES)}.{name}")


@cache
def import_rules_of(exchange: str) -> ImportRules:
    module = f"{__name__}.{venue_of(exchange).name}.import_rules"
    if find_spec(module) is None:
        return ImportRules()
    rules: ImportRules = import_module(module).IMPORT_RULES
    return rules
