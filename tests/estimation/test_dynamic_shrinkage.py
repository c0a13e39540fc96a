import numpy as np
import pytest
from numpy.testing import assert_allclose

from minvar.estimation.dynamic_shrinkage import (
    _corrected_excess,
    _Shrinkage,
    beta_from_psi,
    corrected_d,
    published_d,
)
from minvar.estimation.gmv import fit_sample, gmv_weights
from minvar.research.simulation import draw
from tests.estimation.samples import symbols_of


@pytest.mark.parametrize(("assets", "earlier", "later"), [(60, 100, 200), (80, 100, 160)])
def test_simulated_d_agrees_with_the_corrected_formula_and_not_the_published(
    assets, earlier, later
):
    random, samples = np.random.default_rng(1), []
    for _ in range(200):
        returns, true = draw("t", assets, later, random)
        short, long = (fit_sample(returns[:n], symbols_of(returns)) for n in (earlier, later))
        best = gmv_weights(true)
        samples.append(short.weights @ true @ long.weights / (best @ true @ best))
    simulated, error = np.mean(samples), np.std(samples) / np.sqrt(len(samples))

    def errors_away(formula):
        return abs(formula - simulated) / error

    assert errors_away(corrected_d(long.ratio)) < 3
    assert errors_away(published_d(np.array([short.ratio]), long.ratio)[0]) > 20


def test_psi_minimises_the_next_loss():
    loss, ratio, k = 0.8, 0.4, 1.3
    psi = np.linspace(0, 1, 10_001)
    losses = psi**2 * ratio / (1 - ratio) + (1 - psi) ** 2 * loss + 2 * psi * (1 - psi) * (k - 1)
    made = _Shrinkage(loss).advanced(ratio, k - 1)
    assert_allclose([made.psi, made.loss], [psi[losses.argmin()], losses.min()], atol=1e-4)


def test_beta_starts_at_the_target_and_decays():
    assert beta_from_psi([]).tolist() == [1]
    assert beta_from_psi([0.5, 0.25]).tolist() == [0.375, 0.375, 0.25]


def test_psi_is_stable_with_few_assets_and_decades_of_daily_steps():
    def psis(first_loss):
        made = [_Shrinkage(first_loss)]
        for rows in range(250, 7500):
            made.append(made[-1].advanced(4 / rows, _corrected_excess(made[-1].beta0, 4 / rows)))
        return np.array([each.psi for each in made])

    assert np.abs(psis(0.5) - psis(0.5 + 1e-15)).max() < 1e-10
