"""Mapping on the host; `mapping` is the entry."""
