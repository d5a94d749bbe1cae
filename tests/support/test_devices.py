from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import pytest

from jiqa.support.devices import TPU_PROFILE, device_mesh, device_profile, override_profile


def test_overrides_nest_reach_other_threads_and_end_with_their_block():
    usual = device_profile()
    with override_profile(TPU_PROFILE), override_profile(steps_per_call=3), ThreadPoolExecutor(1) as pool:
        assert pool.submit(device_profile, device_mesh()).result() == replace(TPU_PROFILE, steps_per_call=3)
    with pytest.raises(TypeError, match="no_such_size"), override_profile(no_such_size=1):
        device_profile()
    assert device_profile() == usual
