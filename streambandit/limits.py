"""The most that streambandit accepts. Each limit is set well above real use."""

MAX_LINE_BYTES = 4 * 1024 * 1024
MAX_NESTING = 64
MAX_ID_CHARACTERS = 1024
MAX_ARMS = 200_000
MAX_LISTED_ARMS = 10_000
"""In one list of a request or an event, and in a simulated world."""
MAX_RETIRED_ARMS = 100_000
MAX_BLOCKED_ARMS = 100_000
MAX_REWARDS_PER_DECISION = 1000
MAX_CLUSTERS = 256
MAX_POSITIONS = 100
MAX_PENDING = 5_000_000
MAX_FEATURE_VALUES = 256
"""Numbers and categories in one context, or in one arm's features."""
MAX_NUMBER_KEYS = 128
"""The keys that hold numbers, in one context or at one time. Categories are hashed."""
MAX_CANDIDATES = 1000
MAX_VECTOR_NUMBERS = 4096
MAX_VECTOR_KEYS = 8
MAX_HISTORY_ROWS = 20_000_000
"""In one fit."""
MAX_DESCRIBED_ARMS = 2 * MAX_ARMS
MAX_BODY_BYTES = 128 * 1024
MAX_MODEL_BYTES = 1 << 30
"""Of a state that is uploaded, by default."""
MAX_RECORD_BYTES = 900_000
"""Of an event on Kafka, so that its outcome fits the broker's usual megabyte."""
MAX_WAITING = 1000
"""Requests to the API at once, by default."""
MAX_CONNECTIONS = 10_000
MAX_GROUP = 256
"""Requests in one commit of the journal, or one write to Kafka."""
