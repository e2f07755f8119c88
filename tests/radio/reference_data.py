"""Access to the packed Measurement Sets among the reference data."""

import tarfile


def unpack(folder, destination):
    """Unpack the one Measurement Set of a reference folder, and return its path."""
    (archive,) = folder.glob("*.tar.gz")
    with tarfile.open(archive) as packed:
        packed.extractall(destination, filter="data")
        return destination / packed.getnames()[0].removeprefix("./").split("/")[0]
