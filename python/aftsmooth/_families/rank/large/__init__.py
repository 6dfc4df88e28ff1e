"""The default fit to a sample with many events, whose sums over pairs take linear time."""
