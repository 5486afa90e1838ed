"""Pickles find our classes by name, so that files can move."""

import io
import pickle

import cloudpickle
import pytest

from etereg import _pickling
from tests.releases import cases


def test_no_two_classes_share_a_name():
    homes = _pickling.definitions()
    assert homes["ETEResults"] == ["etereg.results.ete"]
    assert not {n: found for n, found in homes.items() if n.lstrip("_")[:1].isupper() and found[1:]}


@pytest.mark.parametrize("name", [name for name in cases.OTHERS_2 if name != "summary"])
@pytest.mark.filterwarnings("ignore::etereg.EteWarning")
def test_what_users_hold_names_no_module_that_may_move(res, name):
    named = set()

    class Watcher(pickle.Unpickler):
        def find_class(self, module, name):
            named.add(module)
            return super().find_class(module, name)

    make, read = cases.OTHERS_2[name]
    held = make(res)
    again = Watcher(io.BytesIO(cloudpickle.dumps(held))).load()
    assert str(read(again)) == str(read(held))
    assert set(filter(_pickling.is_ours, named)) in ({"etereg._pickling"}, {"etereg.exceptions"})


def test_a_module_that_never_existed_is_still_an_error():
    with pytest.raises(ImportError):
        from etereg.results import nonsense  # noqa: F401
