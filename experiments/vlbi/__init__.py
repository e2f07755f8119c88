"""Earth orientation on observed sessions."""
