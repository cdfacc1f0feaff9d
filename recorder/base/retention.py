"""How long, and how much of, the journal and the Parquet are kept."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Retention:
    """Ages in ns and sizes in bytes; None keeps everything."""

    journal_age: int | None = None
    journal_size: int | None = None
    parquet_age: int | None = None
    parquet_size: int | None = None
