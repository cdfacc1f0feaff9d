"""Bitget: the v2 and v3 public APIs, and the v2 private one."""
