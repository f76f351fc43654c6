"""How the workflows run: jit options, the compile cache, padding, threads, devices, processes."""
