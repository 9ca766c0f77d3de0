"""Recursions that use one model's structure to do less work than the general engine."""
