"""The raw record of everything received: its format, writer, reader and recovery."""
