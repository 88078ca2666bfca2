import pickle

import pytest

from proxserve import RequestWarning


@pytest.mark.parametrize("progress", [False, lambda figures: None], ids=["packed", "streamed"])
def test_each_warning_of_a_reply_is_a_python_warning(every, progress):
    functions = [{"operator": "hinge", "labels": [0, 1]}, {"operator": "group_l2", "groups": 2}]
    with pytest.warns(RequestWarning) as caught:
        result = every.prox(
            "separable_sum", [0, 0, 0, 2], functions=functions, sizes=[2, 2], progress=progress
        )
    assert result.x.tolist() == [0, 1, 0, 1]
    raised = [pickle.loads(pickle.dumps(record.message)) for record in caught]
    assert [vars(warning) for warning in raised] == [dict(found) for found in result.warnings]
    assert [warning.code for warning in raised] == ["unsigned_labels", "single_group"]
    assert str(raised[1]).startswith("/functions/1/groups: is the label")


def test_it_is_placed_at_the_callers_line(client):
    with pytest.warns(RequestWarning) as caught:
        client.evaluate({"operator": "hinge", "labels": [0, 1]}, [0, 0])
    assert caught[0].filename == __file__


def test_a_right_request_has_none(client):
    assert client.prox("hinge", [0, 0], labels=[-1, 1]).warnings == ()
