"""Linear models beside the clusters: tastes by degree, contexts, and arms' features."""
