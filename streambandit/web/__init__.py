"""HTTP: the status page, metrics, health and readiness. It knows nothing of Kafka."""
