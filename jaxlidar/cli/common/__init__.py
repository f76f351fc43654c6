"""What the commands share: flags, the console, the output folder, signals and clusters."""
