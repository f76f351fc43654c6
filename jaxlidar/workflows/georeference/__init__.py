"""Places a run on the earth, by GNSS fixes and control points as terms of the adjustment."""
