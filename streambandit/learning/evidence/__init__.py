"""What has been seen: users' counts, clusters' sums, pending decisions, decay and drift."""
