"""From bytes, or another library's object, to a table."""
