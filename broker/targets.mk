.PHONY: kafka live

KAFKA_PORT ?= 9092
HTTP_PORT ?= 8000

kafka: $(ENV) ## Run a throwaway Kafka broker on loopback (needs Java and Maven)
	$(BIN)/python -m broker --port $(KAFKA_PORT)

live: $(ENV) ## Run a broker, a worker and simulated users, and watch the reward climb
	$(BIN)/python -m broker --live --http-port $(HTTP_PORT)
