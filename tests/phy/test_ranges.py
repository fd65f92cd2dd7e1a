import numpy as np
import pytest

from aircomp_phy import LinkSettings
from aircomp_phy.update.payload import Payload
from aircomp_phy.update.ranges import RangeRule

UPDATE = Payload({"a": np.ones(2), "b": np.zeros(2)}, "update")


@pytest.mark.parametrize(
    ("rule", "first", "second"),
    [("per-tensor", [0.5, 0.5], [8.75, 0]), ("rms", [0.5, 0.5], [15, 0]), ("fixed", [1, 1], [1, 1])],
)
def test_ranges_follow_the_last_reports(rule, first, second):
    ranges = RangeRule(LinkSettings(range=rule, range_sigmas=3))
    assert ranges.ranges(UPDATE) == first
    ranges.observe(UPDATE, [np.array([100.0, 100.0])])
    ranges.observe(UPDATE, [np.array([1.0, 0.0]), np.array([7.0, 0.0])])
    assert ranges.ranges(UPDATE) == second


def test_the_first_range_holds_the_model_itself():
    assert RangeRule(LinkSettings()).ranges(Payload(UPDATE.model, "model")) == [1.25, 0.5]


def test_errors_in_the_model_do_not_inflate_its_range():
    rule, peak = RangeRule(LinkSettings()), 1.0
    for _ in range(50):
        payload = Payload({"a": np.array([peak])}, "model")
        [limit] = rule.ranges(payload)
        rule.observe(payload, [np.array([peak])])  # the devices change nothing
        peak = limit  # and a wrong bit drives a value to the edge
    assert limit == pytest.approx(1.25)


def test_the_range_of_a_model_grows_with_training():
    rule = RangeRule(LinkSettings())
    for peak in (1.0, 1.2, 1.4):
        payload = Payload({"a": np.array([peak])}, "model")
        rule.observe(payload, [np.array([peak + 0.2])])
    assert rule.ranges(payload) == pytest.approx([2.0])
