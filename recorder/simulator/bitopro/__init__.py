"""BitoPro: spot, subscribed to by URL."""
