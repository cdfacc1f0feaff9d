"""Months of recording on a virtual clock: `make months`."""
