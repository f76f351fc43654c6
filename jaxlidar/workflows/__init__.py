"""One call a job, NumPy in and out. The public names are re-exported by `jaxlidar`."""
