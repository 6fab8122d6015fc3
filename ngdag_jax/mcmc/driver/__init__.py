"""The host's side of a run: its plan, its phases, and the threads that run chunks."""
