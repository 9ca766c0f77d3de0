"""Compiled programs that outlive the process, so that a later one neither traces nor compiles."""
