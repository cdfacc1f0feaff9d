"""The site in Chromium, as a person uses it."""

import pytest
import trio

from recorder.venues.simulator import open_simulator
from tests.harness.browser import chromium, set_width
from tests.harness.daemons import daemon, feed, until, write_config
from tests.harness.history import START
from tests.harness.site import open_site

pytestmark = pytest.mark.browser
CSS = "css selector"


@pytest.fixture(scope="module")
def window():
    with chromium() as window:
        window.implicitly_wait(30)
        yield window


def follow(window, element, keys=None):
    """Clicks it or types into it, and waits for the next page."""
    from selenium.webdriver.support.expected_conditions import url_changes
    from selenium.webdriver.support.wait import WebDriverWait

    address = window.current_url
    if keys:
        element.send_keys(keys)
    else:
        element.click()
    WebDriverWait(window, 30).until(url_changes(address))


def text_in(window):
    return window.execute_script("return document.body ? document.body.innerText : ''")


def test_clicks_lead_from_the_calendar_to_a_raw_frame(window, site):
    set_width(window, 1200)
    window.get(str(site.base_url))
    follow(window, window.find_element(CSS, ".days a"))
    follow(window, window.find_element(CSS, "input[name=q]"), "btc books\n")
    assert len(window.find_elements(CSS, "#streams a")) == 1
    follow(window, window.find_element(CSS, "#streams a"))
    for _ in range(8):
        if "/instant" not in window.current_url:
            follow(window, window.find_element(CSS, "rect.zoom"))
    assert window.find_elements(CSS, ".ladder .bid")
    shared, text = window.current_url, text_in(window)
    window.find_element(CSS, ".frame summary").click()
    assert '"instId":"BTCUSDT"' in window.find_element(CSS, ".frame pre").text

    window.get("about:blank")
    window.get(shared)
    assert text_in(window) == text


@pytest.mark.parametrize("width", [360, 1200])
@pytest.mark.parametrize(
    "address", ["", "streams", "symbol?symbol=*USDT", f"instant?symbol=BTCUSDT&at={START + 10**9}"]
)
def test_a_page_fits_the_window_and_fetches_nothing_else(window, site, address, width):
    set_width(window, width)
    window.get(f"{site.base_url}{address}")
    too_wide = (
        "return [...document.querySelectorAll('html, .scroll')].filter(e => e.scrollWidth > e.clientWidth)"
    )
    assert window.execute_script(too_wide) == []
    assert window.execute_script("return performance.getEntriesByType('resource')") == []
    assert window.get_log("browser") == []


async def test_the_front_page_follows_the_daemon_by_itself(window, tmp_path):
    async with open_simulator(rate=10) as sim:
        config = write_config(tmp_path, [feed(sim["bitget"])])
        async with daemon(config) as running:
            await running.live()
            with open_site(running.data) as site:
                await trio.to_thread.run_sync(window.get, str(site.base_url))
                assert window.find_element(CSS, "#feeds .good").text == "live"
                await running.stop()
                await until(lambda: "Not recording" in text_in(window), step=0.5)
                window.get("about:blank")
