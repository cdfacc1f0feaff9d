"""Order books: how levels are applied, and how updates are chained to a snapshot."""
