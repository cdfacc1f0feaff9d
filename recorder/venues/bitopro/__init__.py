"""BitoPro: spot."""
