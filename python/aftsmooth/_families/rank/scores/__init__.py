"""Scores, slopes and influence terms at a given coefficient vector."""
