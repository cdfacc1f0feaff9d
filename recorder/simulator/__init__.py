"""Loopback servers that speak each venue's protocol, for the demo and for tests.

This package imports nothing else from `recorder`. It is a second reading of the protocols, so that a
mistake in a venue's client does not get copied into the server that is meant to catch it.
"""

from recorder.simulator.bge.protocol import Bge
from recorder.simulator.bingx.protocol import Bingx
from recorder.simulator.bitget.protocol import Bitget
from recorder.simulator.bitopro.protocol import Bitopro
from recorder.simulator.connection import Connection
from recorder.simulator.market import Trade
from recorder.simulator.simulation import Simulator, open_simulator
from recorder.simulator.venue import Venue

__all__ = ["Bge", "Bingx", "Bitget", "Bitopro", "Connection", "Simulator", "Trade", "Venue", "open_simulator"]
