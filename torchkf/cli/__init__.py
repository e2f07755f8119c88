"""The ``torchkf`` command: one thin file a subcommand."""
