"""Quantile regression of an uncensored response."""
