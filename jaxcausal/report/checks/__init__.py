"""The checks in words, tables and plots."""
