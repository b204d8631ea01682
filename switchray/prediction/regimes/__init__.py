"""What a fit says of its hidden regimes: their Markov chain, their spells, and their labels."""
