"""Publishes the journal as Parquet, and compacts, uploads and expires both."""
