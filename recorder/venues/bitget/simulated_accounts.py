"""Bitget's private side: checking a login, and the events of an account."""

import base64
import hmac
import time
from dataclasses import dataclass

from recorder.venues.server import Json

_SPOT = {"account", "orders", "fill", "orders-algo"}
_FUTURES = _SPOT | {"positions", "positions-history", "equity", "adl-noti"}
_MARGIN = {"account-crossed", "account-isolated", "orders-crossed", "orders-isolated"}
CHANNELS = {
    "spot": _SPOT,
    "usdt-futures": _FUTURES,
    "usdc-futures": _FUTURES,
    "coin-futures": _FUTURES,
    "margin": _MARGIN,
}
_STAMP_LIFE = 30  # seconds


@dataclass(frozen=True, slots=True)
class SimulatedAccount:
    passphrase: str
    secret: str | None
    public_key_pem: bytes | None

    def signed(self, text: bytes, signature: bytes) -> bool:
        if self.public_key_pem is None:
            return hmac.compare_digest(signature, hmac.digest((self.secret or "").encode(), text, "sha256"))
        # An optional extra, which only RSA accounts need.
        from cryptography.exceptions import InvalidSignature
        from cryptography.hazmat.primitives import hashes, serialization
        from cryptography.hazmat.primitives.asymmetric import padding, rsa

        key = serialization.load_pem_public_key(self.public_key_pem)
        if not isinstance(key, rsa.RSAPublicKey):
            return False
        try:
            key.verify(signature, text, padding.PKCS1v15(), hashes.SHA256())
        except InvalidSignature:
            return False
        return True


def login_error(accounts: dict[str, SimulatedAccount], arg: Json, now_ms: int) -> tuple[int, str] | None:
    account = accounts.get(str(arg.get("apiKey")))
    stamp = arg.get("timestamp")
    if account is None:
        return 30011, "Invalid ACCESS_KEY"
    if arg.get("passphrase") != account.passphrase:
        return 30012, "Invalid ACCESS_PASSPHRASE"
    if not (isinstance(stamp, str) and stamp.isdecimal() and len(stamp) <= 10):
        return 30013, "Invalid ACCESS_TIMESTAMP"
    # Under a mock clock the venue's time runs away from the wall time that a client signs with.
    if all(abs(now - int(stamp)) > _STAMP_LIFE for now in (now_ms / 1000, time.time())):
        return 30014, "Request timestamp expired"
    try:
        signature = base64.b64decode(str(arg.get("sign")), validate=True)
    except ValueError:
        signature = b""
    return None if account.signed(f"{stamp}GET/user/verify".encode(), signature) else (30015, "Invalid sign")


def event(market: str, channel: str, symbol: str, serial: int, ms: int) -> Json | None:
    """What `channel` reports when a market order buys 0.01 at 73,650. None if it reports nothing."""
    spot = market == "spot"
    times = {"cTime": str(ms), "uTime": str(ms)}
    ids = {"orderId": str(10**18 + 2 * serial), "tradeId": str(10**18 + 2 * serial + 1)}
    execution = {**ids, "orderType": "market", "side": "buy", **times}
    match channel:
        case "account":
            return _balance(spot, serial, ms)
        case "orders":
            return {"instId": symbol, "clientOid": f"sim-{serial}"} | execution | _order(spot, ms)
        case "fill":
            return {"symbol": symbol} | execution | _fill(spot)
        case "positions":
            return {"posId": "1", "instId": symbol} | _position(serial) | times
    return None


def _balance(spot: bool, serial: int, ms: int) -> Json:
    free = f"{1_000_000 - 736.5 * serial:.2f}"
    if spot:
        unused = dict.fromkeys(("frozen", "locked", "limitAvailable"), "0")
        return {"coin": "USDT", "available": free, **unused, "uTime": str(ms)}
    spendable = dict.fromkeys(("available", "maxOpenPosAvailable", "maxTransferOut"), free)
    equity = {"equity": "1000000", "usdtEquity": "1000000", "crossedRiskRate": "0", "unrealizedPL": "0"}
    return {"marginCoin": "USDT", "frozen": "0", **spendable, **equity}


def _order(spot: bool, ms: int) -> Json:
    row = {
        "price": "0",
        "force": "gtc",
        "status": "filled",
        "fillPrice": "73650",
        "priceAvg": "73650",
        "baseVolume": "0.01",
        "accBaseVolume": "0.01",
        "fillTime": str(ms),
        "fillFee": "-0.4419",
        "fillFeeCoin": "USDT",
        "feeDetail": [{"feeCoin": "USDT", "fee": "-0.4419"}],
        "tradeScope": "T",
        "enterPointSource": "API",
        "stpMode": "none",
    }
    if spot:
        # A spot market buy is sized in the quote coin.
        return row | dict.fromkeys(("size", "newSize", "notional"), "736.5")
    return row | {
        "size": "0.01",
        "leverage": "20",
        "marginCoin": "USDT",
        "marginMode": "crossed",
        "posMode": "hedge_mode",
        "posSide": "long",
        "tradeSide": "open",
        "reduceOnly": "no",
        "notionalUsd": "736.5",
        "fillNotionalUsd": "736.5",
        "pnl": "0",
    }


def _fill(spot: bool) -> Json:
    # The sign of a paid fee differs between the two.
    paid = "0.4419" if spot else "-0.4419"
    fee = {"feeCoin": "USDT", "deduction": "no", "totalDeductionFee": "0", "totalFee": paid}
    row = {"tradeScope": "taker", "feeDetail": [fee]}
    if spot:
        return row | {"priceAvg": "73650", "size": "0.01", "amount": "736.5"}
    sizes = {"price": "73650", "baseVolume": "0.01", "quoteVolume": "736.5"}
    return {**row, **sizes, "profit": "0", "tradeSide": "open", "posMode": "hedge_mode"}


def _position(serial: int) -> Json:
    return {
        "marginCoin": "USDT",
        "marginSize": f"{36.825 * serial:.3f}",
        "marginMode": "crossed",
        "holdSide": "long",
        "posMode": "hedge_mode",
        "total": f"{serial / 100:.2f}",
        "available": f"{serial / 100:.2f}",
        "frozen": "0",
        "openPriceAvg": "73650",
        "markPrice": "73650",
        "leverage": 20,
        "achievedProfits": "0",
        "unrealizedPL": "0",
        "unrealizedPLR": "0",
        "liquidationPrice": "70262.1",
        "keepMarginRate": "0.004",
        "marginRate": "0.0003",
        "breakEvenPrice": "73738.4",
        "totalFee": "0",
        "deductedFee": f"{0.4419 * serial:.4f}",
        "autoMargin": "off",
    }
