"""`replay --serve`: a WebSocket server that acts as the venues and plays the recorded frames."""
