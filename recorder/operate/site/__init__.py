"""`report --serve`: a read-only site over an archive. Each page is a function from a query to values."""
