.PHONY: kafka live

KAFKA_PORT ?= 9092
BROKERS ?= 1
HTTP_PORT ?= 8000
BROKER = $(BIN)/python -m broker --port $(KAFKA_PORT) --brokers $(BROKERS) $(addprefix --registry ,$(REGISTRY_PORT))

kafka: $(ENV) ## Run a throwaway Kafka broker on loopback, or BROKERS=3; REGISTRY_PORT=8081 adds a schema registry (needs Java and Maven)
	$(BROKER)

live: $(ENV) ## Run a broker, a worker and simulated users, and watch the reward climb
	$(BROKER) --live --http-port $(HTTP_PORT)
