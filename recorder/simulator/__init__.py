"""The old place of the simulator."""

from recorder.venues.simulator import open_simulator

__all__ = ["open_simulator"]
