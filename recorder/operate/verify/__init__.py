"""Audits an archive, and changes nothing in it."""
