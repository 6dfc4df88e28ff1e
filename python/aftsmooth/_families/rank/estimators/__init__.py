"""The estimators. All that sets one apart from the others is in its class."""
