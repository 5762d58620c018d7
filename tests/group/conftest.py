import pytest

from hmt_bids.bids.derivatives.dataset import describe_dataset
from hmt_bids.group import level


@pytest.fixture
def root(tmp_path, monkeypatch):
    monkeypatch.setattr(level, "group_page", lambda _output, _folder, summary, _runs: str(summary))
    describe_dataset(tmp_path, tmp_path / "raw")
    return tmp_path
