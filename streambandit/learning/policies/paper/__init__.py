"""Algorithms 1 to 4 of "Clustered Bandits", and the yardsticks beside them."""
