"""BingX: swap, spot and coin-M."""
