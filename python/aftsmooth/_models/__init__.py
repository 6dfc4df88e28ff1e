"""Each model as an estimating function that the variance methods can use."""
