"""How long the site's pages take to come, over HTTP."""

from functools import partial

from tests.bench.measuring import report, seconds
from tests.harness.site import open_site, page


def report_pages(data, archive, addresses, *, at_most):
    """Each page's first request, to a server that has shown only the pages before it."""
    with open_site(data) as site:
        for name, address in addresses.items():
            report(f"{archive}: {name}", seconds(partial(page, site, address)), unit="s", at_most=at_most)
