"""Bitget: the v2 and v3 APIs, and v1 frames in old captures."""
