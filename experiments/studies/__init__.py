"""How accurate the answers are, and how honest their stated errors."""
