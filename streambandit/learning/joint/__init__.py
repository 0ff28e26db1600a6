"""One regression for all arms, on what a history, candidates and vectors say of each."""
