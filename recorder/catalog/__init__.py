"""The Parquet tree: its files, and the checkpoints that say which of them make up the archive."""
