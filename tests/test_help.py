"""`help()` and the API reference explain everything that is public."""

import inspect
import re
import typing
from pathlib import Path

import pytest

import ooreg
import ooreg.plot
import ooreg.sklearn

PUBLIC = {
    f"{module.__name__}.{name}": getattr(module, name)
    for module in (ooreg, ooreg.plot, ooreg.sklearn)
    for name in module.__all__
}


@pytest.mark.parametrize("name", [name for name in ooreg.__all__ if inspect.isfunction(getattr(ooreg, name))])
def test_help_explains_each_argument_and_option_once(name):
    function = getattr(ooreg, name)
    taken = [name for name in inspect.signature(function).parameters if name != "options"]
    for keywords in typing.get_args(typing.get_type_hints(function).get("options")):
        taken += keywords.__annotations__
    assert sorted(re.findall(r"^    (\w+): \S", inspect.getdoc(function), re.MULTILINE)) == sorted(taken)


def test_every_public_member_has_its_text():
    bare = {name for name, value in PUBLIC.items() if not value.__doc__}
    for public in filter(inspect.isclass, PUBLIC.values()):
        for owner in (owner for owner in public.__mro__ if owner.__module__.startswith("ooreg")):
            for name, member in vars(owner).items():
                is_code = inspect.isfunction(member) or isinstance(member, property)
                if is_code and not name.startswith("_") and not member.__doc__:
                    bare.add(f"{owner.__name__}.{name}")
    assert not bare


@pytest.mark.parametrize(
    ("option", "remedy"),
    [("family", "with glm"), ("l1_ratio", "with elastic_net"), ("intercept", "- 1"), ("weight", "mean 'weights'")],
)
def test_an_option_of_another_function_says_where_it_goes(option, remedy):
    with pytest.raises(ooreg.OoregError, match=remedy):
        ooreg.lm("y ~ x", {}, **{option: 1})


def test_the_reference_lists_every_public_name():
    listed = re.findall(r"^::: (\S+)", (Path(__file__).parent.parent / "docs/api.md").read_text(), re.MULTILINE)
    assert not {name for name in PUBLIC if name not in listed and name.rpartition(".")[0] not in listed}
