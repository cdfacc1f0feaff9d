"""What must hold of the archive at the end."""

from types import SimpleNamespace

from tests.harness.commands import recorder
from tests.harness.truth import key_of, landed_trades, unaccounted_trades
from tests.months.life import VENUES


def check_archive(life):
    """Yields a line on each thing that it has found to hold."""
    assert not life.problems and not life.breaches, (life.problems, life.breaches[:5])
    for name in VENUES:
        made = list(life.trades(name))
        unaccounted = unaccounted_trades(life.data, SimpleNamespace(name=name, produced=made))
        assert made and not unaccounted, (name, len(unaccounted), unaccounted[:3])
        landed = landed_trades(life.data, name)
        missing = sum(key_of(trade) not in landed for trade in made)
        yield f"{name}: of {len(made):,} trades, {missing} are in gaps, and each other one landed once"
    assert "no damage found" in recorder("verify", "--data", life.data).stdout
    yield "`recorder verify` finds no damage"
