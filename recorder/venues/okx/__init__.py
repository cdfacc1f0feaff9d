"""OKX: the public channels of API v5."""
