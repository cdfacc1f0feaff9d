"""Reads a checkpoint without its extents, and then only the extents of a few symbols.

A day of a whole market has tens of thousands, and decoding them all is most of what a question about one
symbol would cost.
"""

from collections.abc import Callable

import msgspec

from recorder.catalog.checkpoint import CHECKPOINT_FORMAT, Checkpoint, Extent

# An extent is written as ["table",["market","symbol","channel"],rows,first,last]. This lies on either side of
# each symbol, and nowhere else.
_AROUND_SYMBOL = b'","'


class _ExtentsText(msgspec.Struct):
    extents: msgspec.Raw = msgspec.Raw(b"[]")


def without_extents(checkpoint_text: bytes) -> tuple[Checkpoint, slice] | None:
    """Also where the extents lie in the text. None if it is damaged or of a later format."""
    try:
        text = memoryview(msgspec.json.decode(checkpoint_text, type=_ExtentsText).extents)
        start = checkpoint_text.index(b'"extents":' + text[:64]) + len(b'"extents":')
        end = start + len(text)
        checkpoint = msgspec.json.decode(
            checkpoint_text[:start] + b"[]" + checkpoint_text[end:], type=Checkpoint
        )
    except (msgspec.MsgspecError, ValueError):
        return None
    return (checkpoint, slice(start, end)) if checkpoint.format <= CHECKPOINT_FORMAT else None


def decode_extents(
    text: bytes, choose: Callable[[set[bytes]], set[bytes]] | None
) -> tuple[list[Extent], bool]:
    """Those of the symbols that `choose` picks, and whether any others were left out."""
    if choose is not None and b"\\" not in text:  # an escape could hide a quote
        parts = text.split(_AROUND_SYMBOL)
        symbols = parts[1::2]
        wanted = choose(set(symbols))
        if symbols and len(wanted) < len(symbols) // 16 + 4:
            entries = [_entry(parts, at) for symbol in wanted for at in _places(symbols, symbol)]
            extents = msgspec.json.decode(b"[%s]" % b",".join(entries), type=list[Extent])
            return sorted(extents), len(entries) < len(symbols)
    return msgspec.json.decode(text, type=list[Extent]), False


def _places(symbols: list[bytes], symbol: bytes) -> list[int]:
    places = [-1]
    for _ in range(symbols.count(symbol)):
        places.append(symbols.index(symbol, places[-1] + 1))
    return places[1:]


def _entry(parts: list[bytes], number: int) -> bytes:
    before, symbol, after = parts[2 * number : 2 * number + 3]
    start = before.rindex(b'["', 0, before.rindex(b'",["'))
    end = after.index(b"]", after.index(b'"],') + 3) + 1
    return _AROUND_SYMBOL.join((before[start:], symbol, after[:end]))
