"""What the table layer knows about each method, one module a method."""
