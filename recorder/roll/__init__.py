"""Publishes the journal as Parquet, and keeps the tree tidy."""
