"""Operations on NumPy and Arrow arrays that decoding, the roll and the reader share."""
