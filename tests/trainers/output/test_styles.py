"""Each estimator has one colour, and no two lines of a figure look alike."""

from qrkhs.estimators.registry import ESTIMATORS
from qrkhs.trainers.output.styles import styles


def colour(label, *beside):
    return styles([*beside, label])[label]["color"]


def test_an_estimator_has_a_colour_of_its_own_under_any_label():
    names = list(ESTIMATORS.classes)
    others = {colour(f"lr={i}") for i in range(100)}
    assert len({colour(name) for name in names} - others) == len(names)
    for name in names:
        for label in (name, f"cqrnac/{name}", f"lr=0.1, estimator={name}", f"{name}, untuned"):
            assert colour(label, "mine", *names) == colour(name)
    assert colour("critic=exact") != colour("exact")


def test_other_labels_do_not_clash_or_depend_on_their_order():
    labels = [f"lr={i}" for i in range(8)]
    assert styles(labels) == styles(reversed(labels))
    assert len({line["color"] for line in styles(labels).values()}) == len(labels)
    many = [*(f"lr={i}" for i in range(30)), *(f"{i}/mc" for i in range(30))]
    assert len({tuple(line.values()) for line in styles(many).values()}) == len(many)
