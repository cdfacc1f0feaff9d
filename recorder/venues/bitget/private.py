"""The shapes of Bitget's private channels, in v2 and v3."""

import pyarrow.compute as pc

from recorder.arrays.types import Array
from recorder.base.settings import Numbers
from recorder.venues.bitget import schemas
from recorder.venues.shapes import Key, Rows
from recorder.venues.values import Values, as_json, as_negated, as_text


def _as_status(values: Values, numbers: Numbers) -> Array:
    return pc.replace_substring(as_text(values), "cancelled", "canceled")


def _coins(row: dict[str, object]) -> list[dict[str, object]]:
    """v3 sends the account's totals, with a list of its coins."""
    coins = row.get("coin")
    if not isinstance(coins, list):
        return [row]
    totals = {key: value for key, value in row.items() if key != "coin"}
    return [{**coin, "account": totals} for coin in coins]


_ANY: dict[str, str | Key] = {
    "ts_event": "execTime|uTime|updatedTime",
    "ts_sent": "^ts",
    "raw": Key(".", as_json),
}
_ORDER = _ANY | {
    "symbol": "instId|symbol",
    "order_id": "orderId",
    "client_order_id": "clientOid",
    "side": "side",
    "order_type": "orderType",
    "trade_side": "tradeSide",
    "category": "category",
    "ts_created": "cTime|createdTime",
    "fee_coin": "feeDetail.feeCoin",
}
_ORDERS: dict[str, str | Key] = {
    **_ORDER,
    "status": Key("status|orderStatus", _as_status),
    "time_in_force": "force|timeInForce",
    "price": "price",
    "size": "newSize|size|qty",
    "filled_size": "accBaseVolume|cumExecQty",
    "average_price": "priceAvg|avgPrice",
    "trade_id": "tradeId",
    "fill_price": "fillPrice",
    "fill_size": "baseVolume",
    "position_side": "posSide|holdSide",
    "leverage": "leverage",
}
_FILLS = _ORDER | {
    "trade_id": "tradeId|execId",
    "price": "price|priceAvg|execPrice",
    "size": "baseVolume|size|execQty",
    "quote_size": "quoteVolume|amount|execValue",
    "liquidity": "tradeScope",
    "profit": "profit|execPnl",
}

# A fee paid is negative in v2, except in spot fills, and positive in v3.
_V2_ORDERS = Rows(schemas.ORDERS, {**_ORDERS, "fee": Key("feeDetail.fee", as_negated)})
_V3_ORDERS = Rows(schemas.ORDERS, _ORDERS | {"fee": "feeDetail.fee"})
_FUTURES_FILLS = Rows(schemas.FILLS, _FILLS | {"fee": Key("feeDetail.totalFee", as_negated)})
_OTHER_FILLS = Rows(schemas.FILLS, _FILLS | {"fee": "feeDetail.totalFee|feeDetail.fee"})
_POSITIONS = Rows(
    schemas.POSITIONS,
    _ANY
    | {
        "symbol": "instId|symbol",
        "position_id": "posId",
        "side": "holdSide|posSide",
        "size": "total|size",
        "available": "available",
        "entry_price": "openPriceAvg|avgPrice",
        "mark_price": "markPrice",
        "liquidation_price": "liquidationPrice|liqPrice",
        "leverage": "leverage",
        "margin_coin": "marginCoin",
        "margin_mode": "marginMode",
        "margin": "marginSize",
        "unrealized_pnl": "unrealizedPL|unrealisedPnl",
        "realized_pnl": "achievedProfits|curRealisedPnl",
        "ts_created": "cTime|createdTime",
    },
)
_BALANCES = Rows(
    schemas.BALANCES,
    _ANY
    | {name: name for name in ("available", "frozen", "locked", "equity")}
    | {"symbol": "coin|marginCoin", "coin": "coin|marginCoin", "unrealized_pnl": "unrealizedPL"},
    unpack=_coins,
)

JOURNALLED_ONLY = frozenset(
    (
        *("orders-algo", "positions-history", "equity", "adl-noti"),
        *("account-crossed", "account-isolated", "orders-crossed", "orders-isolated"),
        *("fast-fill", "strategy-order", "adl-notification"),
    )
)


def private_shape(market: str, channel: str) -> Rows | None:
    return {
        "orders": _V2_ORDERS,
        "order": _V3_ORDERS,
        "fill": _FUTURES_FILLS if market.endswith("futures") else _OTHER_FILLS,
        "positions": _POSITIONS,
        "position": _POSITIONS,
        "account": _BALANCES,
    }.get(channel)
