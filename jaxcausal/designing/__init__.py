"""Choosing the units for an experiment: a cheap search over many sets, then real fits of the best."""
