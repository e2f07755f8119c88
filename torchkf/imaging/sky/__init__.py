"""The sky as the imager models it."""
