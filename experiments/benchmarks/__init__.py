"""The parts of `benchmark.py`: each function yields the rows of one table."""
