"""The compiled joiner, which matches rewards to arrivals, and what it keeps meanwhile."""
