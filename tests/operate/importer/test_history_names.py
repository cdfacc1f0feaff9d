"""History files whose name or emptiness could be taken for another stream's."""

import pytest

from recorder import Archive, UsageError
from recorder.base.storage.folder import LocalFolder
from recorder.base.times import parse_time
from tests.harness.history_files import saved
from tests.harness.importing import import_captures
from tests.harness.journals import roll

SECOND_OF_JUNE = parse_time("2025-06-02") // 10**6
DAY_MS = 86_400_000


def test_symbol_does_not_relabel_the_file_of_another(tmp_path):
    path = saved(tmp_path / "ETHUSDT-trades-2025-06-02.zip", f"1,2500,1,1,{SECOND_OF_JUNE + 7},True,True\n")
    with pytest.raises(UsageError, match="named as a file of ETHUSDT, not of BTCUSDT"):
        import_captures(LocalFolder(tmp_path / "data"), [path], symbol="BTCUSDT")
    assert not list(tmp_path.glob("data/journal/*/*/*"))


def test_days_without_rows_do_not_correct_another_markets_import(tmp_path):
    data = tmp_path / "data"
    for folder, price, flags in (("spot", 1, "True,True"), ("um", 2, "true")):
        lines = [f"{day},{price},1,1,{SECOND_OF_JUNE + day * (DAY_MS + 1)},{flags}\n" for day in (1, 2)]
        path = saved(tmp_path / folder / "NEWUSDT-trades-2025-06.zip", "".join(lines))
        (result,) = import_captures(LocalFolder(data), [path])
        assert not result.warnings
    roll(data)
    verdicts = Archive(data).audit(start="2025-06-01", end="2025-07-01")
    assert dict(zip(verdicts.market, verdicts.status, strict=True)) == {
        "spot": "complete",
        "usdt-futures": "complete",
    }


@pytest.mark.parametrize(
    ("name", "header"),
    [
        ("BTCUSDT_2025-06-02.csv.gz", "id,timestamp,price,volume,side"),
        ("BTCUSDT-trades-2025-06-02.zip", "id,price,qty,quote_qty,time,is_buyer_maker"),
    ],
)
def test_a_file_of_only_a_header_is_skipped_as_that(tmp_path, name, header):
    path = saved(tmp_path / name, f"{header}\n")
    (result,) = import_captures(LocalFolder(tmp_path / "data"), [path])
    assert "a header and no rows" in result.remark


def test_a_size_with_a_short_exponent_is_not_taken_for_a_spreadsheets(tmp_path):
    text = f"trade_id,side,size,price,created_time\n1,buy,1.25E-4,100,{SECOND_OF_JUNE + 7}\n"
    path = saved(tmp_path / "BTC-USDT-trades-2025-06-02.zip", text)
    import_captures(LocalFolder(tmp_path / "data"), [path])
    assert list(Archive(tmp_path / "data").load("trades")["size"]) == [0.000125]
