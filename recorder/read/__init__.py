"""Reads an archive: loading, books, bars and replay. Importing it does not import Trio."""
