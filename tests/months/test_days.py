import pytest

from tests.months.checks import check_archive
from tests.months.life import live


@pytest.mark.timeout(480)
def test_the_first_days_of_the_long_run(tmp_path):
    life = live(tmp_path, days=3)
    assert list(check_archive(life))
    for what in ("maintenance", "outages of hours", "blocks of REST", "restarts", "delistings"):
        assert life.events[what], what
