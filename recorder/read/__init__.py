"""Reads an archive in four steps, each of which imports only from those before it.

`select` says which streams and times are meant, `scan` finds and reads their rows, `order` merges them by
time, and `present` gives them their shape. `archive`, `export` and `report` are what users call.
"""
