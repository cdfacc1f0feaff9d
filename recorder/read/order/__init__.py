"""Step 3: puts scanned rows in order of `ts_recv`, in bounded memory."""
