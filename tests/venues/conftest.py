from tests.harness.fixtures import fast_clock, recorded  # noqa: F401
