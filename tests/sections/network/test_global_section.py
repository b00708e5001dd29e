from sections.network.elements import Detector, Junction
from sections.network.global_section import global_sections


def detector(name, km, kind="loop", direction="N", section="g"):
    local = None if kind == "gate" else f"{section}{direction}"
    return Detector(
        name, kind, "A", direction, km, direction == "N", local_section=local, global_section=section
    )


def test_columns_are_each_carriageway_in_driving_order_and_then_the_gates():
    detectors = [
        detector("elsewhere", 9, section="h"),
        detector("gate", 0, "gate"),
        detector("s1", 1, direction="S"),
        detector("s2", 2, direction="S"),
        detector("n2", 2, "probe"),
        detector("n1", 1),
    ]
    section, other = global_sections(detectors, [])
    assert (section.detector_ids, other.detector_ids) == (("n1", "n2", "s2", "s1", "gate"), ("elsewhere",))
    assert [section.local_sections[i] for i in section.local] == ["gN", "gN", "gS", "gS"]
    assert section.is_probe.tolist() == [False, True, False, False]
    assert section.gate_columns.tolist() == [4]


def test_near_a_junction_are_the_ends_and_the_two_around_a_junction_of_this_road():
    junctions = [Junction("here", "A", 2.5), Junction("on another road", "B", 4.5)]
    [section] = global_sections([detector(f"d{km}", km) for km in range(7)], junctions)
    assert section.near_junction.nonzero()[0].tolist() == [0, 2, 3, 6]
