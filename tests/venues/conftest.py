from tests.harness.fixtures import fast_clock  # noqa: F401
