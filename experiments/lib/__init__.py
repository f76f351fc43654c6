"""What the experiments share: flags, tables, test cases and peers."""
