"""How the workflows run: jit options, threads, devices and processes."""
