"""Brings frames recorded elsewhere into a journal: other tools' captures, and other hosts' journals."""
