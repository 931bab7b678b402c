"""Learning equations of motion from a fit's runs, and deciding whether to use them."""
