"""`audit`: whether the market is all there. `verify` asks whether the files are sound."""
