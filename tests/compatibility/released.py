"""Where the copies of what was released are kept. Nothing in those folders is ever rewritten.

Release 0.1 is the commit 93d3050, and 0.2 is 51f08d5. Both give their version as 0.1.0.
"""

from pathlib import Path

RELEASED, RELEASED_0_2 = RELEASES = [Path(__file__).parent / name for name in ("v0_1", "v0_2")]
EXAMPLES = RELEASED / "examples"
STORED = RELEASED / "stored"
