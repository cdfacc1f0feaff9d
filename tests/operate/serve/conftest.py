from tests.harness.fixtures import recorded  # noqa: F401
