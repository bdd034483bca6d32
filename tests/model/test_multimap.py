import random

from spaceospf.model.multimap import MultiMap


def test_a_multimap_agrees_with_a_list_of_pairs_and_keeps_nothing_once_it_is_empty():
    rng, multimap, pairs = random.Random(0), MultiMap(), []
    for _ in range(500):
        if (pair := (rng.randrange(3), rng.randrange(3))) in pairs:
            pairs.remove(pair)
            multimap.remove(*pair)
        else:
            pairs.append(pair)
            multimap.add(*pair)
        assert all(multimap.get(key) == [v for k, v in pairs if k == key] for key in range(3))
    for pair in pairs:
        multimap.remove(*pair)
    assert vars(multimap) == vars(MultiMap())
