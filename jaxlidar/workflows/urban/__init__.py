"""Urban registration on the host; `registration` is the entry."""
