"""Cross-validation: splits, held-out predictions and scores."""
