"""The Markov kernel: pure functions of the chains' state, compiled for the device."""
