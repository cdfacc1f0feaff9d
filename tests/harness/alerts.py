"""Which of the shipped alert rules a scrape would set off, if it stayed so and counters began at zero."""

import operator
import re

from prometheus_client.parser import text_string_to_metric_families

from tests.conftest import ROOT

_RULE = re.compile(
    r"alert: (\w+)\n +expr: (?:increase\()?(\w+)(?:\{(\w+)=~\"(.*)\"\})?(?:\[\w+\]\))? (>|==) (\d+)\n"
)


def samples_of(metrics):
    return [sample for family in text_string_to_metric_families(metrics) for sample in family.samples]


def firing(metrics, feed):
    rules = _RULE.findall((ROOT / "systemd/alerts.yml").read_text())
    return {
        alert
        for alert, name, label, pattern, sign, limit in rules
        for sample in samples_of(metrics)
        if (sample.name, sample.labels.get("feed")) == (name, feed)
        and re.fullmatch(pattern, sample.labels.get(label, ""))
        and {">": operator.gt, "==": operator.eq}[sign](sample.value, int(limit))
    }
