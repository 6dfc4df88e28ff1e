"""The residuals' law, and the lifetimes that it predicts."""
