"""Drives cryptofeed, in its own environment, with its symbols filled in and no REST endpoint."""

import json
import sys

from cryptofeed import FeedHandler
from cryptofeed.capture.playback import playback
from cryptofeed.connection import WebsocketEndpoint
from cryptofeed.defines import L2_BOOK, SPOT, TICKER, TRADES
from cryptofeed.exchanges import Binance, Bitget
from cryptofeed.symbols import Symbols


async def ignore(*arguments):
    pass


def main(mode, path, url, groups, exchange="bitget"):
    venue, suffix = (Bitget, "_SPOT") if exchange == "bitget" else (Binance, "")
    names = {f"{name[:-4]}-USDT": name + suffix for group in groups for name in group}
    Symbols.set(venue.id, names, {"instrument_type": dict.fromkeys(names, SPOT)})
    venue.rest_endpoints, venue.websocket_endpoints = [], [WebsocketEndpoint(url)]
    config = {"log": {"disabled": True}, "uvloop": True}
    if mode == "play":
        result = playback(path, config=config, on_error="raise")
        print(json.dumps({"frames": result.messages_processed, "seconds": result.duration}))
        return
    if mode == "record":
        venue.message_handler = ignore
    handler, channels = FeedHandler(config=config, record=path), [L2_BOOK, TRADES, TICKER]
    for group in groups:
        pairs = [f"{name[:-4]}-USDT" for name in group]
        handler.add_feed(
            venue(symbols=pairs, channels=channels, callbacks=dict.fromkeys(channels, ignore), config=config)
        )
    handler.run()


if __name__ == "__main__":
    main(*sys.argv[1:4], json.loads(sys.argv[4]), *sys.argv[5:])
