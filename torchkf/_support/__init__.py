"""Errors, files and progress, shared by every layer. Private, and free of torch at import."""
