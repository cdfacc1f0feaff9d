"""From an address to a page."""

from collections.abc import Callable, Collection
from functools import partial
from typing import NamedTuple

from recorder.base.demo_mark import is_demo
from recorder.operate.site import front, instant, streams, symbol
from recorder.operate.site.audits import Auditor
from recorder.operate.site.calendar import Calendar
from recorder.operate.site.query import Query, address, time_text
from recorder.read.report.templating import environment
from recorder.read.scan.archive_index import ArchiveIndex
from recorder.read.select import stream_tables


class Page(NamedTuple):
    template: str
    parameters: Collection[str]
    values: Callable[[Query], dict[str, object]]
    has_charts: bool = False


class Site:
    def __init__(self, index: ArchiveIndex) -> None:
        self._index = index
        self._templates = environment("recorder.operate.site")
        self._templates.globals.update(address=address, time_text=time_text, gap_link=symbol.gap_link)
        self._calendar = Calendar(index)
        self._auditor = Auditor(index)
        self.pages = {
            "/": Page("front.html", front.PARAMETERS, partial(front.front_page, index, self._calendar)),
            "/streams": Page(
                "streams.html", streams.PARAMETERS, partial(streams.streams_page, index, self._auditor)
            ),
            "/symbol": Page(
                "symbol.html", symbol.PARAMETERS, partial(symbol.symbol_page, index), has_charts=True
            ),
            "/instant": Page("instant.html", instant.PARAMETERS, partial(instant.instant_page, index)),
        }
        self._prepare()

    def _prepare(self) -> None:
        """Compiles the templates and imports the venues, so that the first visitor does not wait for it."""
        for name in self._templates.list_templates():
            self._templates.get_template(name)
        stream_tables()

    def render(self, page: Page, query_text: str) -> str:
        """Raises BadParameter."""
        query = Query(query_text, page.parameters)
        if page.has_charts:  # they need the processor that the background work would share
            self._calendar.work.give_way()
            self._auditor.work.give_way()
        folder = self._index.folder
        common = {"query": query, "location": folder.location, "is_demo": is_demo(folder)}
        return self._templates.get_template(page.template).render(common | page.values(query))

    def render_error(self, title: str, message: str) -> str:
        """It says nothing of the archive, since the request may not be one that is allowed to know."""
        return self._templates.get_template("error.html").render(title=title, message=message)
