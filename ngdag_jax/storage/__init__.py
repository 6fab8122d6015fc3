"""What a run leaves on disk: its folder, the stored run, the checkpoint and graph files."""
