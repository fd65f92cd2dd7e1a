import numpy as np
import pytest

from aircomp_phy.update.payload import Payload

MODEL = {
    "weight": np.array([[1.0, 2.0]], np.float32),
    "bias": np.array(4.0, np.float16),
    "bn.running_var": np.array([1.0, 1.0], np.float32),
    "bn.num_batches_tracked": np.array(0),
    "empty": np.zeros((0, 3), np.float32),
}
LOCAL = MODEL | {"weight": np.array([[1.5, 1.0]], np.float32), "bias": np.array(5.0, np.float16)}


def test_only_trainable_values_cross_the_air():
    payload = Payload(MODEL, "update")
    assert (payload.tensors, payload.size) == (["bias", "weight"], 3)
    assert payload.side == ["bn.num_batches_tracked", "bn.running_var", "empty"]
    assert Payload(MODEL, "update", side_pattern="^bias").tensors == ["bn.running_var", "weight"]


@pytest.mark.parametrize(("kind", "expected"), [("update", [0.125, 0.25, -0.5]), ("model", [0.625, 0.75, 0.5])])
def test_values_are_divided_by_their_range_in_any_key_order(kind, expected):
    backwards = dict(reversed(MODEL.items()))
    for model in (MODEL, backwards):
        assert Payload(model, kind).pack(LOCAL, ranges=[8, 2]).tolist() == expected


def test_a_range_of_zero_keeps_a_tensor_and_counts_its_changes_as_clipped():
    payload = Payload(MODEL, "update")
    assert (np.abs(payload.pack(MODEL | {"bias": LOCAL["bias"]}, [0, 0])) > 1).tolist() == [
        True,
        False,
        False,
    ]
    assert payload.unpack(np.ones(3), np.zeros(3), [0, 0])["weight"].tolist() == [[1, 2]]


def test_a_device_that_is_not_heard_leaves_the_model_unchanged():
    # Of two devices, both are heard for the bias, one for the first weight, and none for the second.
    mean, unheard = np.array([5 + 5, 1.5, 0]) / 2, np.array([0, 0.5, 1])
    arrays = Payload(MODEL, "model").unpack(mean, unheard, [1, 1])
    assert (arrays["bias"], arrays["weight"].tolist()) == (5, [[1.25, 2]])


def test_half_precision_saturates_instead_of_overflowing():
    assert Payload(MODEL, "update").unpack(np.ones(3), np.zeros(3), [1e9, 1])["bias"] == 65504


def test_side_information_keeps_its_types_and_large_integers():
    model = {"count": np.array(0), "key": np.array([2**63 + 1], np.uint64), "mask": np.array([True, False])}
    payload = Payload(model, "update")
    sides = [payload.unpack_side(payload.pack_side(model | {"count": np.array(count)})) for count in (10, 50)]
    average = payload.average_side(sides, weights=[3, 1])
    assert {name: array.tolist() for name, array in average.items()} == {
        "count": 20,
        "key": [2**63 + 1],
        "mask": [True, False],
    }
    assert all(average[name].dtype == array.dtype for name, array in model.items())


@pytest.mark.parametrize(("variance", "cause"), [(np.nan, "not finite"), (-1, "negative")])
def test_harmful_statistics_are_refused(variance, cause):
    payload = Payload(MODEL, "update")
    packed = payload.pack_side(MODEL | {"bn.running_var": np.array([1.0, variance])})
    with pytest.raises(ValueError, match=f"bn.running_var is {cause}"):
        payload.unpack_side(packed)
