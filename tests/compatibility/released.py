"""Where the copies of what was released are kept. Nothing in those folders is ever rewritten."""

from pathlib import Path

RELEASED = Path(__file__).parent / "v0_1"
EXAMPLES = RELEASED / "examples"
STORED = RELEASED / "stored"
