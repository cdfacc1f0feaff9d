"""The simulator inside the guest. Prints its addresses, and serves until it is killed."""

import trio

from recorder.venues.simulator import open_simulator


async def main():
    async with open_simulator(rate=10, keep_trades=False) as simulator:
        venue = simulator["bitget"]
        venue.add_account("the-key", "the-passphrase", secret="the-secret")
        print(venue.url(), venue.url(private=True), venue.rest_url, flush=True)
        while True:
            await trio.sleep(2)
            venue.push_private()


trio.run(main)
