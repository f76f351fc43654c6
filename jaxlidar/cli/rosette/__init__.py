"""The commands for Livox sensors."""
