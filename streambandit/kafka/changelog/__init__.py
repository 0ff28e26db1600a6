"""A partition's state on Kafka: the records' format, snapshots, the journal and recovery."""
