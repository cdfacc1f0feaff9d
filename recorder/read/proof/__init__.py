"""What the venue's own counts prove of a stream of trades: its ids, and its candles."""
