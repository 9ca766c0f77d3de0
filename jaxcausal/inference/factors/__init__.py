"""Dynamic factor models, fitted in one call."""
