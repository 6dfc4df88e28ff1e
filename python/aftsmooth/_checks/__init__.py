"""Score tests of whether an AFT model fits."""
