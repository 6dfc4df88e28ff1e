"""What results share: summaries, tests, predictions and storage. It knows no model."""
