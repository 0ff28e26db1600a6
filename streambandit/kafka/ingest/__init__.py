"""`ingest`: a company's own topics, mapped to events and merged by time, exactly once."""
