"""A reading of cryptofeed's text captures that shares nothing with the product."""

import json
import re
from decimal import Decimal

MARKETS = {"sp": "spot", "mc": "usdt-futures"}


def read_capture(paths, channel=""):
    """(receive time in ns, market, symbol, frame) of each data frame whose channel starts with `channel`."""
    for path in paths:
        for line in path.read_text().splitlines():
            if match := re.fullmatch(r"([\d.]+): (\{.*)", line):
                frame = json.loads(match[2])
                if "data" in frame and frame["arg"]["channel"].startswith(channel):
                    arg = frame["arg"]
                    yield (
                        int(Decimal(match[1]) * 10**9),
                        MARKETS[arg["instType"].lower()],
                        arg["instId"],
                        frame,
                    )


def numbers(levels):
    return [(float(price), float(size)) for price, size in levels]
