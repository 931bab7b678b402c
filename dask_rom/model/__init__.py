"""The model: fitting, predicting, validating, suggesting, and its file."""
