"""The API with no broker: one engine, a journal in SQLite, and the state file as its snapshot."""
