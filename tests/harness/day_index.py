"""Loads through the day index, held against loads through each day's checkpoint."""

import warnings
from unittest import mock

from recorder import Archive
from recorder.base.storage.folder import LocalFolder
from recorder.read.present import tables


def opened_days(ask):
    """What `ask` returns, and the days whose checkpoints it has read."""
    with mock.patch.object(LocalFolder, "read", autospec=True, side_effect=LocalFolder.read) as read:
        answer = ask()
    paths = (call.args[1] for call in read.call_args_list)
    return answer, {path.split("/")[2][:10] for path in paths if path.startswith("checkpoints/")}


def same_with_and_without_index(data, table, **words):
    """The rows. The index is used however short the span is."""
    answers = []
    for least_days in (1, 10**6):
        with mock.patch.object(tables, "WORTH_THE_INDEX", least_days), warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)
            answers.append(Archive(data).load(table, arrow=True, **words))
    assert answers[0].equals(answers[1])
    return answers[0]
