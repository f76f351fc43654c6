"""The samples of an inertial measurement unit, from tables and recordings."""
