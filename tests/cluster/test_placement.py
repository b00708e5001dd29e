from collections import Counter

from cluster.placement import SectionLoad, Worker, assign_workers

LOADS = [SectionLoad(f"section {number}", "north" if number % 2 else "south", 10) for number in range(120)]


def _worker(name, *regions, host="old"):
    return Worker(f"{host}/{name}", name, frozenset(regions))


def _names(workers, loads=LOADS):
    return {section_id: worker.name for section_id, worker in assign_workers(loads, workers).items()}


def _by_region(workers):
    names = _names(workers)
    return {(load.region, names[load.section_id]) for load in LOADS}


def test_section_goes_to_its_regions_worker_else_a_free_one_else_any():
    north, south, free = _worker("n", "north"), _worker("s", "south"), _worker("free")
    assert _by_region([north, south, free]) == {("north", "n"), ("south", "s")}
    assert _by_region([north, free]) == {("north", "n"), ("south", "free")}
    assert _by_region([north]) == {("north", "n"), ("south", "n")}


def test_work_is_spread_by_detectors():
    loads = [SectionLoad("large", "north", 100), *LOADS[:10]]
    assert sorted(Counter(_names([_worker("a"), _worker("b")], loads).values()).values()) == [1, 10]
    assert max(Counter(_names([_worker(name) for name in "abcd"]).values()).values()) <= 33


def test_placement_depends_on_names_not_on_order_or_address():
    assert _names([_worker(name) for name in "abc"]) == _names(
        [_worker(n, host="new") for n in "cba"], LOADS[::-1]
    )


def test_most_sections_keep_their_worker_when_another_leaves():
    before, after = _names([_worker(name) for name in "abcde"]), _names([_worker(name) for name in "abcd"])
    stayers = [section_id for section_id, name in before.items() if name != "e"]
    assert sum(before[section_id] == after[section_id] for section_id in stayers) >= 0.85 * len(stayers)
