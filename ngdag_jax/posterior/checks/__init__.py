"""Whether each variable's equation suits its rows, and which edges a failure puts in doubt."""
