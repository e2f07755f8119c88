"""Sky models and their files."""
