"""BGE: spot, in both spellings of its field names."""
