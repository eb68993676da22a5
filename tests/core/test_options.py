from qrkhs._core.options import options_of
from qrkhs.estimators import Estimator, make_estimator
from qrkhs.trainers import Reinforce
from tests.support import refused


class Starred(Reinforce):
    def __init__(self, *args, bonus: float = 1.0, **options):
        super().__init__(*args, **options)


class Needy(Estimator):
    def __init__(self, size: int):
        self.size = size


def test_positional_arguments_are_not_taken_for_a_subclasss_options():
    options = options_of(Starred("state-control", "softmax", rollouts=3))
    assert (options["bonus"], options["policy"], options["rollouts"]) == (1.0, "softmax", 3)


def test_a_missing_option_is_named():
    assert make_estimator(f"{__name__}.Needy", size="1e3").size == 1000
    with refused("missing a required argument: 'size'"):
        make_estimator(f"{__name__}.Needy")
