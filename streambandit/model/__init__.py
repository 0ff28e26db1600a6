"""Between names and the policy: ids, eviction, time, the driver, sharing and state files."""
