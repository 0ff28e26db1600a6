"""One `serve` process: its threads, each partition's work, and what it reports."""
