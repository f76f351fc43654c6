"""Files that hold many scans. Each module has `frames(path, settings)`, which streams them."""
