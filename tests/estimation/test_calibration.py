from dataclasses import replace

import numpy as np

from minvar.estimation.calibration import Calibration


def test_one_crash_raises_the_scale_but_leaves_the_band_of_use():
    usual = replace(Calibration.prior(1, 100), variance=0.01**2)
    for size in np.random.default_rng(0).lognormal(np.log(0.01), 0.3, 60):
        usual = usual.after(np.full(21, size))
    shaken = usual.after(np.full(21, 0.08))
    assert shaken.scale > 1.25 * usual.scale
    assert shaken.band[1] / shaken.band[0] < 1.3 * usual.band[1] / usual.band[0]


def test_a_crash_in_the_first_month_is_not_taken_for_the_usual_error():
    new = replace(Calibration.prior(20, 1000), variance=0.01**2)
    shaken = new.after(np.full(21, 0.08))
    assert new.scale < shaken.scale < 1.4
    assert shaken.band[0] < shaken.scale < shaken.band[1]
    assert new.after(np.full(21 * 36, 0.04)).scale > 3.5
