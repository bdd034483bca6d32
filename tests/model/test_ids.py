import pytest

from spaceospf import InputError
from spaceospf.model.ids import AreaId, RouterId, dotted


@pytest.mark.parametrize(
    ("text", "area"), [("1:3:1:2", "1.3.1.2"), ("1:3", "1.3.0.0"), ("0.0.0.7", "0.0.0.7")]
)
def test_a_celestial_area_is_the_prefix_of_its_id(text, area):
    assert dotted(AreaId.parse(text)) == area


@pytest.mark.parametrize(
    ("kind", "text"), [(AreaId, "1:300"), (AreaId, 1), (RouterId, "0.0.0.0"), (RouterId, "::1")]
)
def test_invalid_or_ambiguous_ids_are_rejected(kind, text):
    with pytest.raises(InputError):
        kind.parse(text)
