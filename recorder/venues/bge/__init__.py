"""BGE: spot, WebSocket V2."""
