"""Data, designs and peers that several experiments use."""
