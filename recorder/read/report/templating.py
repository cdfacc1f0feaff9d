"""Pages from templates. Every value is escaped, so a venue's text stays text."""

from functools import cache

import jinja2

from recorder.base.sizes import show_size
from recorder.base.times import show_duration, show_time
from recorder.read.report.charts import SIZE
from recorder.read.report.timeline import show_share


@cache
def environment(*packages: str) -> jinja2.Environment:
    """With the templates of the report, and of those other packages."""
    loaders = [jinja2.PackageLoader(package) for package in (*packages, "recorder.read.report")]
    made = jinja2.Environment(
        loader=jinja2.ChoiceLoader(loaders),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    made.globals["SIZE"] = SIZE
    made.filters.update(
        time=show_time,
        duration=_duration,
        size=show_size,
        share=show_share,
        number="{:,}".format,
        percent=lambda share: f"{100 * share:.2f}%",
    )
    return made


def _duration(length: int) -> str:
    """`5m` could be read as months."""
    text = show_duration(length)
    return f"{text[:-1]} min" if text.endswith("m") and text[:-1].replace(".", "").isdigit() else text
