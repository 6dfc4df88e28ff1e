"""One covariance for the fits of several event types."""
