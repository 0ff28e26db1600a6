"""The log under evaluation: scanned once, kept in a file, and given its probabilities."""
