"""Step 2: finds the files, row groups and unrolled journal that can hold a selection, and reads them."""
