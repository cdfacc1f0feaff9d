"""Acts as BitoPro, whose URL is the subscription. A depth that was not recorded is cut from the fullest."""

from collections.abc import Collection

import msgspec

from recorder.base.streams import Stream
from recorder.operate.serve.act import Act, Message, to_json
from recorder.read.present.book_state import fullest
from recorder.venues.bitopro.protocol import BOOKS, VENUE, streams_in


class BitoPro(Act):
    exchange = "bitopro"
    beat_every = 20

    def __init__(self, path: str, recorded: Collection[Stream]) -> None:
        super().__init__(path, recorded)
        for asked in streams_in(path):
            books = [s for s in recorded if s.symbol == asked.symbol and s.channel.startswith(BOOKS)]
            if asked in recorded:
                self.wanted[asked] = asked
            elif books and asked.channel.startswith(BOOKS):
                self.wanted[asked] = fullest(self.exchange, books)

    def play(self, stream: Stream, payload: bytes) -> list[Message]:
        messages: list[Message] = []
        for asked in (asked for asked, source in self.wanted.items() if source == stream):
            if asked == stream:
                messages.append(payload.decode())
            else:
                frame, count = (
                    msgspec.json.decode(payload),
                    int(min(map(VENUE.book_depth, (asked[2], stream[2])))),
                )
                cut = {side: (frame.get(side) or [])[:count] for side in ("bids", "asks")}
                messages.append(to_json(frame | cut | {"limit": count}))
        return messages
