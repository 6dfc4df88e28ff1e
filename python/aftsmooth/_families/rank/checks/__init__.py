"""Score tests of whether the model fits."""
