"""HTTP: the API, the status page, metrics and health. It knows nothing of Kafka."""
