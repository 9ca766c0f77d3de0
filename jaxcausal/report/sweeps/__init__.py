"""A sweep's results as tables, plots and a page."""
