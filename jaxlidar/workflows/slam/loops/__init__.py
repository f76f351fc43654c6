"""Loop closure between submaps."""
