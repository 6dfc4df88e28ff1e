"""The penalised Gehan estimator along a path of penalties, and its cross-validation."""
