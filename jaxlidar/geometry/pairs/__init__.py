"""Registration of any two clouds: a search from above, generalised ICP, and the evidence for a pose."""
