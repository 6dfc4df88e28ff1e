"""The AFT model for right-censored times, by rank scores or Buckley-James. Start at fit.py."""
