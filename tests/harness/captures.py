"""A reading of cryptofeed's text captures that shares nothing with the product."""

import json
import re
from decimal import Decimal

MARKETS = {"sp": "spot", "mc": "usdt-futures"}


def received_lines(paths):
    """(receive time in ns, text) of each frame."""
    for path in paths:
        for match in re.finditer(r"(?m)^([\d.]+): (.*)$", path.read_text()):
            yield int(Decimal(match[1]) * 10**9), match[2]


def read_capture(paths, channel=""):
    """(receive time in ns, market, symbol, frame) of each data frame whose channel starts with `channel`."""
    for ts, text in received_lines(paths):
        frame = json.loads(text)
        if "data" in frame and (arg := frame["arg"])["channel"].startswith(channel):
            yield ts, MARKETS[arg["instType"].lower()], arg["instId"], frame


def numbers(levels):
    return [(float(price), float(size)) for price, size in levels]
