import pytest

from streambandit.logs.text import blocks as text


@pytest.fixture
def saved(tmp_path):
    """Save text or bytes under a name, and give the path."""

    def save(content, name="log.csv"):
        path = tmp_path / name
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return save


@pytest.fixture
def tiny_blocks(monkeypatch):
    """Cut files every few rows, so that small ones have the seams of large ones."""
    monkeypatch.setattr(text, "BLOCK_BYTES", 64)
    monkeypatch.setattr(text, "_PIECE_BYTES", 24)
