"""From placed scans to what a user takes away: the map, with its fields, and the dense cloud."""
