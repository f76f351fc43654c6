"""The decoders of each maker's network packets."""
