import pytest

from tests.radio.io import sets
from torchkf._support.errors import InputError
from torchkf.cli.trial_read import trial_read


def test_a_set_that_crashes_casacore_is_named(tmp_path):
    good, bad = (sets.write(tmp_path / name, *sets.random_observation()) for name in ("good.ms", "bad.ms"))
    with trial_read([good, tmp_path / "missing.ms"]):
        pass
    # An interrupted copy leaves a file of the right size whose end is zeros.
    file = bad / "ANTENNA" / "table.f0"
    file.write_bytes(file.read_bytes()[:6000].ljust(file.stat().st_size, b"\0"))
    with pytest.raises(InputError, match=r"bad\.ms: truncated or corrupt"), trial_read([good, bad, good]):
        pass
