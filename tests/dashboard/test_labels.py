import numpy as np

from dashboard.reports.network_charts import LabelPlacer

SIZE = np.array([60, 10])


def room_around_a_level_road():
    return LabelPlacer(np.array([[0, 0], [200, 60]]), np.array([[0.0, 30]]), np.array([[200.0, 30]]))


def test_labels_keep_off_the_road_the_edge_and_each_other_until_there_is_no_room():
    room, near_the_edge = room_around_a_level_road(), np.array([10, 30])
    shifts = [room.place_label(near_the_edge, SIZE, (10,)) for _ in range(3)]
    assert [shift.tolist() for shift in shifts[:2]] == [[40, 15], [40, -15]]
    assert shifts[2] is None


def test_a_label_that_is_needed_covers_the_road_only_as_a_last_resort():
    room = room_around_a_level_road()
    shifts = [
        room.place_label(np.array([10, 30]), np.array([60, 8]), (10,), may_cover=True) for _ in range(3)
    ]
    assert [shift[1] for shift in shifts] == [14, -14, 0]
