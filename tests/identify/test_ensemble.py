import numpy as np
from sklearn.ensemble import ExtraTreesRegressor

from faultbank.identify.ensemble import Fold, fit_ensembles
from faultbank.identify.forest import Forest


def test_the_stored_forest_predicts_as_scikit_learn_does():
    rng = np.random.default_rng(0)
    rows, later = rng.normal(size=(2, 400, 3))
    fitted = ExtraTreesRegressor(5, min_samples_leaf=3, random_state=0)
    fitted.fit(rows, np.sin(rows[:, :2]))
    np.testing.assert_allclose(Forest.of(fitted)(later), fitted.predict(later), atol=1e-6)


def test_the_blend_follows_a_kink_that_the_identified_model_misses():
    def fold(seed):
        features = np.random.default_rng(seed).uniform(-1, 1, (4000, 2))
        outputs = np.abs(features[:, :1]) + features[:, 1:]
        return Fold(features, outputs, 0.5 + features[:, 1:])

    ensemble = fit_ensembles([fold(0), fold(1), fold(2)], [[1, 2], [0, 2], [0, 1], [0, 1, 2]])[-1]
    inside = fold(3)
    blend = ensemble(inside.features, inside.identified)
    assert np.std(blend.expected - inside.outputs) < np.std(inside.identified - inside.outputs) / 3
