"""Loads through the day index, held against loads through each day's checkpoint."""

import warnings
from unittest import mock

from recorder import Archive
from recorder.read.present import tables


def same_with_and_without_index(data, table, **words):
    """The rows. The index is used however short the span is."""
    answers = []
    for least_days in (1, 10**6):
        with mock.patch.object(tables, "WORTH_THE_INDEX", least_days), warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)
            answers.append(Archive(data).load(table, arrow=True, **words))
    assert answers[0].equals(answers[1])
    return answers[0]
