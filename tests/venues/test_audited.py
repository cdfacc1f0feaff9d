"""`audit` on a recording of every simulated venue."""

from recorder import Archive


def test_sound_recordings_of_all_venues_raise_no_alarm(recorded):
    """BingX's book had an update out of order."""
    verdicts = Archive(recorded.data).audit()
    assert verdicts.exchange.nunique() == 7
    alarms = verdicts.query("status == 'incomplete' and not (exchange == 'bingx' and table == 'books')")
    assert not alarms[["exchange", "channel", "detail"]].values.tolist()
