"""A study in words, plots and HTML."""
