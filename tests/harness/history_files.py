"""The venues' history files, of our own writing. Trade n is made about n seconds after `FIRST_MS`."""

import gzip
import zipfile

from recorder.base.times import MILLISECOND, parse_time

DAY_NAME = "2026-03-02"
FIRST_MS = parse_time(f"{DAY_NAME} 12:00:00.123") // MILLISECOND


def ms_of(number):
    return FIRST_MS + 1001 * number


def binance_trades(numbers, *, market="spot", per_ms=1, ms_of=ms_of):
    best = ",True" if market == "spot" else ""
    return "".join(f"{n},100.50,2.0,201.0,{ms_of(n) * per_ms},{n % 2 == 1}{best}\n" for n in numbers)


def binance_aggregates(numbers, *, market="spot", per_ms=1):
    best = ",True" if market == "spot" else ""
    return "".join(
        f"{n},100.50,2.0,{2 * n},{2 * n + 1},{ms_of(n) * per_ms},{n % 2 == 1}{best}\n" for n in numbers
    )


def binance_candles(minutes, *, per_ms=1):
    opens = [(FIRST_MS - 123 + 60_000 * minute) * per_ms for minute in minutes]
    return "".join(f"{ts},100,102,99,101,7,{ts + 60_000 * per_ms - 1},700,5,3,300,0\n" for ts in opens)


def bybit_contract_trades(numbers, ms_of=ms_of):
    header = (
        "timestamp,symbol,side,size,price,tickDirection,trdMatchID,grossValue,homeNotional,foreignNotional\n"
    )
    return header + "".join(
        f"{ms_of(n) // 1000}.{ms_of(n) % 1000:03}4,BTCUSDT,Buy,2,100.5,PlusTick,{bybit_id(n)},2e+10,2,201\n"
        for n in numbers
    )


def bybit_id(number):
    return f"{number:08x}-b174-51b9-ba56-150186ba6c27"


def bybit_spot_trades(numbers):
    rows = (f"{row},{ms_of(n)},100.5,2,buy\n" for row, n in enumerate(numbers, 1))
    return "id,timestamp,price,volume,side\n" + "".join(rows)


def saved(path, content):
    """Packed as its suffix says."""
    path.parent.mkdir(parents=True, exist_ok=True)
    content = content if isinstance(content, bytes) else content.encode()
    if path.suffix == ".zip":
        with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as packed:
            packed.writestr(path.with_suffix(".csv").name, content)
    else:
        path.write_bytes(gzip.compress(content) if path.suffix == ".gz" else content)
    return path
