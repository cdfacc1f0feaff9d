"""Records exchange market data to journals and Parquet, and reads it back."""

__version__ = "0.1.0"
