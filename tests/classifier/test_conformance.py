import pytest

from ttgpu import TensorLSClassifier

# The checks of 1.6.0 cannot be imported beside array-api-compat.
pytest.importorskip("sklearn", minversion="1.6.1")
from sklearn.utils.estimator_checks import parametrize_with_checks


@parametrize_with_checks([TensorLSClassifier()])
@pytest.mark.filterwarnings("ignore:In cross-validation")  # Some checks have random labels.
def test_it_is_a_scikit_learn_estimator(estimator, check):
    check(estimator)
