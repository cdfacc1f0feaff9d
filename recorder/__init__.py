"""Records crypto exchanges' market data, archives it as Parquet, and replays it."""

from importlib import import_module
from typing import TYPE_CHECKING

from recorder.base.errors import BookUnknown, RecorderError, UsageError

if TYPE_CHECKING:
    from recorder.read.archive import Archive
    from recorder.read.present.events import Book, Candle, Event, Gap, Liquidation, Loss, Ticker, Trade
    from recorder.read.present.order_book import OrderBook

__version__ = "0.1.0"
__all__ = [
    "Archive",
    "Book",
    "BookUnknown",
    "Candle",
    "Event",
    "Gap",
    "Liquidation",
    "Loss",
    "OrderBook",
    "RecorderError",
    "Ticker",
    "Trade",
    "UsageError",
]


def __getattr__(name: str) -> object:
    """Imported on first use, so that the command starts without pyarrow."""
    if name not in __all__:
        raise AttributeError(f"module 'recorder' has no attribute {name!r}")
    module = {"Archive": "archive", "OrderBook": "present.order_book"}.get(name, "present.events")
    globals()[name] = getattr(import_module(f"recorder.read.{module}"), name)
    return globals()[name]


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
