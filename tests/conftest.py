"""Settings for the whole suite."""

import os

import pytest
from hypothesis import settings

# The suite runs in several processes.
os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

settings.register_profile("repeatable", derandomize=True, deadline=None, database=None)
settings.load_profile("repeatable")


@pytest.fixture(scope="session", autouse=True)
def two_threads():
    from hmt_bids.numerics.threads import limited_to

    with limited_to(2):
        yield
