"""Writes the archive in other tools' formats."""
