"""Registration of any two clouds."""
