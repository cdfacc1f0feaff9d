"""Where a data directory is kept: on a local disk, or in an object store."""
