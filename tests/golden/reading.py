"""The ways in which a golden archive is read. What they gave when it was made is stored beside it."""

from tests.harness.commands import recorder

READINGS = {
    "events": [],
    "frames": ["--raw"],
    "private": ["--table", "orders,fills,positions,private_gaps"],
    "lists": ["--table", "liquidations,instruments"],
}


def read(data, name):
    return recorder("replay", "--data", data, *READINGS[name]).stdout
