"""The studies' own mathematics, each against something independent."""

import numpy as np
import pytest
from scipy import stats

from wesn.experiments.studies import Data, HardwareScaling, OperatingModes, SeizureFilters
from wesn.experiments.studies.blink_cases import added_blinks
from wesn.experiments.studies.blinks import first_component
from wesn.experiments.studies.statistics import MEAN, PAIRED, median_interval, probability_above, summarise
from wesn.recordings import EventSimulator
from wesn.reports.study import Axis, Chart

X, Y = Axis("x", "x"), Axis("y", "y")


@pytest.mark.parametrize(
    "kappas", [[0.45, 0.6, 0.52, 0.7, 0.4], [0.3, 0.55, 0.42, 0.5], [0.62], [0.49, 0.5, 0.51, 0.52, 0.505]]
)
def test_the_posterior_equals_that_from_weighted_draws_of_the_prior(kappas):
    rng = np.random.default_rng(0)
    everything = np.r_[kappas, rng.beta(5, 3, 40)]
    centre, spread = everything.mean(), everything.var()
    size = centre * (1 - centre) / spread - 1
    means = rng.beta(centre * size, (1 - centre) * size, 1_000_000)
    sizes = means * (1 - means) / rng.uniform(0, 2 * spread, len(means)) - 1
    means, sizes = means[sizes > 0], sizes[sizes > 0]
    weights = np.exp(stats.beta.logpdf(np.array(kappas)[:, None], means * sizes, (1 - means) * sizes).sum(0))
    expected = weights[means > 0.5].sum() / weights.sum()
    assert 0.05 < expected < 0.95
    assert probability_above(np.array(kappas), everything, 0.5) == pytest.approx(expected, abs=0.02)


def test_the_posterior_takes_perfect_negative_and_identical_kappas():
    perfect, useless = np.ones(6), np.array([0, -0.02, 0.1, 0, 0, 0.05])
    both = np.r_[perfect, useless]
    for kappas, everything, expected in ((perfect, both, 1), (useless, both, 0), (perfect, perfect, 1)):
        assert probability_above(kappas, everything, 0.5) == pytest.approx(expected, abs=0.02)


def test_paired_intervals_match_units_and_equal_scipys():
    rng = np.random.default_rng(0)
    before = 10 * rng.normal(size=12)
    after = before + rng.normal(0.5, 0.3, 12)
    rows = [{"unit": unit, "x": "before", "y": before[unit]} for unit in range(12)]
    rows += [{"unit": unit, "x": "after", "y": after[unit]} for unit in rng.permutation(12)]
    rows.append({"unit": "without a partner", "x": "after", "y": 1000})
    (point,) = summarise(Chart("", "", X, [Y], PAIRED, against=("x", "before")), rows)
    assert (point.x, point.n) == ("after", 12)
    assert (point.low, point.high) == pytest.approx(stats.ttest_rel(after, before).confidence_interval())


def test_a_unit_counts_once_and_an_interval_keeps_to_its_bounds():
    rows = [{"unit": unit, "x": 1, "y": y} for unit, y in [(0, 1.0), (0, 0.8), (0, 0.9), (1, 0.5)]]
    (point,) = summarise(Chart("", "", X, [Y._replace(bounds=(0, 1))], MEAN), [*rows, {"x": 1, "cost": 2}])
    assert point[-4:] == pytest.approx((0.7, 0, 1, 2))


@pytest.mark.parametrize("n", [5, 6, 9, 17, 18, 66])
def test_the_medians_interval_equals_scipys(n):
    values = np.random.default_rng(n).lognormal(size=n)
    expected = np.median(values), *stats.quantile_test(values).confidence_interval()
    assert median_interval(values) == pytest.approx(expected, nan_ok=True)


@pytest.fixture(scope="module")
def blinking():
    simulator = EventSimulator(
        "biosemi64", 160, seizures_per_hour=0, chewing_per_hour=0, movements_per_hour=0
    )
    return simulator, added_blinks([simulator.recording(0, 0, 120)], duration_s=60, seed=0)


@pytest.mark.parametrize("gain_db", [-6, 0, 9])
def test_added_blinks_have_the_stated_snr(blinking, gain_db):
    added = blinking[1]
    case, fp1 = added.case(gain_db), added.clean.layout.channels.index("Fp1")
    blinks = case.recording.signals - added.clean.signals
    ratio = np.linalg.norm(blinks[fp1]) / np.linalg.norm(added.clean.signals[fp1])
    assert 20 * np.log10(ratio) == pytest.approx(added.snr_db + gain_db, abs=1e-3)
    assert len(added.peaks) == 12
    assert not blinks[:, ~case.in_blink].any()
    # To remove nine tenths of the blinks leaves a hundredth of their power.
    assert case.scores_db(0.9 * blinks) == pytest.approx((60, 20), abs=0.01)


def test_added_blinks_are_the_subjects_own_on_eeg_without_any(blinking):
    simulator, added = blinking
    truth, peak = simulator.ground_truth(0).patterns["blink"][:, 0], added.blinks[:, added.peaks[0]]
    assert np.corrcoef(truth, peak)[0, 1] > 0.98
    background = simulator.recording(0, 0, 120, ["background"]).signals
    assert added.clean.signals[truth.argmax()].std() < 1.05 * background[truth.argmax()].std()
    assert added_blinks([simulator.recording(0, 0, 120, ["background"])], 60, 0) is None


def test_the_first_component_is_a_large_blink(blinking):
    case = blinking[1].case(6)
    removed = next(first_component(case.recording, [2], highpass=True))
    assert np.linalg.norm(removed - case.blinks) < 0.4 * np.linalg.norm(case.blinks)


@pytest.mark.parametrize("highpass", [False, True])
def test_the_blinks_mean_is_not_subtracted_between_them(blinking, highpass):
    sers_db = []
    for case in map(blinking[1].case, (18, 30)):
        sers_db.append(case.scores_db(next(first_component(case.recording, [2], highpass)))[0])
    # Either size leaves no doubt about the filter, and between blinks it then sees the same EEG.
    assert sers_db[1] > sers_db[0] - 3 > 0


def test_folds_that_share_their_test_data_count_as_one_unit():
    simulator = EventSimulator(sfreq=100, seizures_per_hour=40)
    (row,) = SeizureFilters([18], [1], simulator=simulator, n_runs=1, duration_s=360).rows(Data(n_subjects=1))
    assert (row["n_seizures"], row["hours"]) == (4, pytest.approx(0.1))


@pytest.mark.parametrize("alpha", [0.1, 0.001])
def test_power_follows_equation_22_of_bertrand(alpha):
    rows = OperatingModes(n_nodes=[9], n_channels=[1], alphas=[alpha]).rows(Data())
    found = {row["mode"]: row["power_mw"] for row in rows if "n_nodes" in row}
    # Operations and broadcasts per sample, of all nodes. The far end costs five broadcasts, a neighbour 1/3.
    counts = {
        "far_end": (0, 54 * 5),
        "near_end": (54 * 55, 48 + 5),
        "full": (9 * (6 + 14 * 15), 9 + 5),
        "tree": (9 * 6 + 2 * 7 * 8 + 7 * 8 * 9, 9 / 3 + 5),
    }
    assert found == pytest.approx(
        {x: 1e3 * (alpha * a + 12 * b) * 5e-9 * 200 for x, (a, b) in counts.items()}
    )


def test_one_channel_costs_the_papers_120_uw_per_broadcast():
    rows = OperatingModes(n_nodes=[1], base_channels=1, bit_j=50e-9).rows(Data())
    assert next(row["power_mw"] for row in rows if row["mode"] == "far_end") == pytest.approx(5 * 0.120)


def test_the_radios_energy_is_that_of_the_thesis_table_5_2():
    rows = [
        row for row in HardwareScaling(factors=[1, 2]).rows(Data()) if row.get("energy_of") == "radio energy"
    ]
    for pipeline, radio_mj in {"centralized": 39.277, "full": 85.18, "tree": 78.013}.items():
        once, twice = (row["energy_mj"] for row in rows if row["pipeline"] == pipeline)
        assert twice - once == pytest.approx(radio_mj, rel=0.01)
