"""Step 4: turns ordered rows into what was asked for: tables, events, books, bars, quotes."""
