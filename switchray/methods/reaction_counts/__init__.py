"""What the methods that estimate rates from latent event counts have in common."""
