"""Random draws, and summaries of them."""
