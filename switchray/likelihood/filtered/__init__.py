"""The Gaussian filter: extended Kalman within a regime, Kim's filter across regimes."""
