"""Fitted estimating functions, as the variance methods see them."""
