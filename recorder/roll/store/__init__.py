"""Object storage: reading an archive from it, and uploading one to it."""
