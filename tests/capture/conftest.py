from tests.harness.fixtures import fast_clock, virtual_clock  # noqa: F401
