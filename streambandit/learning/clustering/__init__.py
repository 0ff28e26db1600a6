"""Ways to cluster users: online, batch and soft k-means, and River's clusterers."""
