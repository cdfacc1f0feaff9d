"""TCP, proxies, TLS and WebSocket framing, with no knowledge of any venue."""
