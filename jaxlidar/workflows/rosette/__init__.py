"""Livox rosettes on the host; `registration` is the entry."""
