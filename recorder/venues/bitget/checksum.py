"""Bitget's CRC-32 of a book."""

from recorder.venues.raw_book import RawBook

checksum = RawBook.checksum
