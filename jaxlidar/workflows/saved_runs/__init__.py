"""Runs that live on: their checkpoints, the saved run, and solving saved runs again."""
