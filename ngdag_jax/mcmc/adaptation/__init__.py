"""What the warm-up tunes. None of it changes while draws are kept."""
