"""Contexts and arms' features: checking them, reading them in kernels, and describing them."""
