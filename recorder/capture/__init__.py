"""Sockets to journal. Nothing here waits for the disk or imports pyarrow."""
