"""The fixes of a GNSS receiver, from logs, tables and recordings."""
