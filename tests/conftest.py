from pathlib import Path

import pytest


@pytest.fixture(scope="session")
def shared_quotes():
    """The folder of real chains, which their vendors' rights keep out of the repository."""
    folder = Path(__file__).resolve().parents[2] / "shared" / "quotes"
    if not folder.is_dir():
        pytest.skip("the real option chains (../shared/quotes) are not on this machine")
    return folder
