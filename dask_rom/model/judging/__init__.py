"""A model's errors, by leave-one-out or against other runs."""
