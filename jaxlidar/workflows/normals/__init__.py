"""Normals on the host; `estimation` is the entry."""
