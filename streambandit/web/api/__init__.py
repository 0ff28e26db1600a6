"""The routes that choose, reward and forget, over either backing."""
