"""Bitget's data as other tools stored it."""

from recorder.venues.import_rules import ImportRules

_V1_LISTS = {
    "/api/spot/v1/public/products": "spot",
    "/api/mix/v1/market/contracts?productType=umcbl": "usdt-futures",
    "/api/mix/v1/market/contracts?productType=cmcbl": "usdc-futures",
    "/api/mix/v1/market/contracts?productType=dmcbl": "coin-futures",
}


class BitgetImportRules(ImportRules):
    def market_of_listing(self, url: str) -> str | None:
        return next((market for path, market in _V1_LISTS.items() if url.endswith(path)), None)


IMPORT_RULES = BitgetImportRules()
