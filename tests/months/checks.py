"""What must hold of the archive at the end."""

from types import SimpleNamespace

from recorder import Archive
from recorder.base.times import FOREVER
from tests.harness.commands import recorder
from tests.harness.truth import key_of, landed_trades, unaccounted_trades
from tests.months.life import VENUES


def check_archive(life):
    """Yields a line on each thing that it has found to hold."""
    assert not life.problems and not life.breaches, (life.problems, life.breaches[:5])
    for name in VENUES:
        made = list(life.trades(name))
        unaccounted = unaccounted_trades(life.data, SimpleNamespace(name=name, produced=made))
        unaccounted = _before_their_streams_end(life, name, unaccounted)
        assert made and not unaccounted, (name, len(unaccounted), unaccounted[:3])
        landed = landed_trades(life.data, name)
        missing = sum(key_of(trade) not in landed for trade in made)
        yield f"{name}: of {len(made):,} trades, {missing} are in gaps, and each other one landed once"
        yield _check_audit(life, name, [trade for trade in made if key_of(trade) not in landed])
    assert "no damage found" in recorder("verify", "--data", life.data).stdout
    yield "`recorder verify` finds no damage"


def _before_their_streams_end(life, name, trades):
    """A symbol that is delisted while the recorder is down has a loss that never ends, and so no gap row."""
    ends = {}
    for event in Archive(life.data).replay(name, table="trades", losses=True):
        is_stop = event.type == "loss" and event.reason == "not_running"
        ends[event.symbol] = event.ts_start if is_stop else FOREVER
    return [trade for trade in trades if trade.made_ns < ends.get(trade.symbol, FOREVER)]


def _check_audit(life, name, missing):
    """No missing trade is in a stretch that it calls complete, and it counts none that is not missing."""
    verdicts = Archive(life.data).audit(name, channel="trades")
    complete = verdicts[verdicts.status == "complete"]
    starts = complete.ts_start.astype("int64")
    ends = complete.ts_end.astype("int64")
    for trade in missing:
        is_denied = (complete.symbol == trade.symbol) & (starts < trade.made_ns) & (trade.made_ns < ends)
        assert not is_denied.any(), (trade, complete[is_denied].to_dict("records"))
    counted = int(verdicts.missing.sum())
    assert counted <= len(missing), (name, counted, len(missing))
    stretches = ", ".join(f"{count} {status}" for status, count in verdicts.status.value_counts().items())
    return f"{name}: the audit agrees, and counts {counted} of them; its stretches are {stretches}"
