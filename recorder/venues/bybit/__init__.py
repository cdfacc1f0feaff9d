"""Bybit: the public topics of API v5."""
