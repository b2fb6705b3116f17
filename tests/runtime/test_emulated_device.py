import re

import pytest
from emulation import needs_emulator, run_emulated


@pytest.mark.quality
@needs_emulator
def test_the_device_tests_pass_on_the_emulated_device():
    result = run_emulated("-m", "pytest", "-q", "--tb=short", "tests/device")
    assert result.returncode == 0, result.stdout + result.stderr
    assert re.search(r"\d+ passed, 3 skipped", result.stdout)  # It has no sparse tensors.
