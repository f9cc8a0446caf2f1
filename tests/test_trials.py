import numpy as np
import pytest

from coxnb import InputError
from coxnb.simulate.trials import trial


def test_the_seed_decides_the_trial():
    assert trial(seed=1).equals(trial(seed=1))
    assert not trial(seed=1).equals(trial(seed=2))


def test_times_have_the_stated_hazard():
    data = trial(centres=4000, patients=10, centre_sd=0.7, interaction_sd=0.3, censored=0, seed=1)
    assert data["status"].all()
    truth = data["centre_effect"] + (data["interaction_effect"] - 0.4) * data["trt"]
    np.testing.assert_allclose(data["log_hazard"], truth)
    uniform = np.sort(np.exp(-data["time"] * np.exp(truth)))
    kolmogorov = np.abs(uniform - np.linspace(0, 1, len(data))).max() * len(data) ** 0.5
    assert kolmogorov < 1.63  # The 1% point.
    assert data["centre_effect"].std() == pytest.approx(0.7, rel=0.04)
    assert data["interaction_effect"].std() == pytest.approx(0.3, rel=0.04)


@pytest.mark.parametrize("share", [0.1, 0.5, 0.9])
def test_share_censored(share):
    assert 1 - trial(censored=share, seed=1)["status"].mean() == pytest.approx(share)


def test_sizes_and_balance():
    assert trial(patients=[3, 8, 1], seed=1).groupby("centre").size().tolist() == [3, 8, 1]
    arms = trial(centres=50, patients=5, size_cv=2, seed=1).groupby("centre")["trt"]
    assert arms.ngroups == 50 and arms.size().nunique() > 5
    assert (2 * arms.sum() - arms.size()).abs().max() <= 1


def test_one_seed_gives_the_same_noise_under_other_settings():
    a, b = trial(centre_sd=0, censored=0, seed=3), trial(centre_sd=1, censored=0, seed=3)
    np.testing.assert_allclose(*(d["time"] * np.exp(d["log_hazard"]) for d in (a, b)))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"centres": 0}, "centres=0"),
        ({"centres": 2.5}, "whole number"),
        ({"centres": 10**12}, "memory"),
        ({"patients": 1e13}, "memory"),
        ({"patients": [4, 0]}, "patients"),
        ({"patients": "many"}, "patients"),
        ({"centres": 3, "centre_effects": [0, 1]}, "centre_effects gives 2, centres gives 3"),
        ({"centre_effects": [0, 1], "centre_sd": 1}, "not both"),
        ({"centre_sd": -1}, "centre_sd"),
        ({"effect": float("nan")}, "effect"),
        ({"effect": 1e4}, "too large"),
        ({"censored": 20}, "use 0.2"),
        ({"seed": -1}, "seed"),
        ({"centres": True}, "whole number"),
        ({"centre_sd": [1, 2]}, "one number"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(InputError, match=message):
        trial(**options)
