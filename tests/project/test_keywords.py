"""What editors and type checkers see is what the functions take."""

import inspect
import typing
from dataclasses import fields

import pytest

import rsdask
from rsdask import keywords
from rsdask.inputs.options import ReadOptions
from rsdask.options import Options, Resources, Shape
from rsdask.tree.assigning.labelling import AssignOptions


@pytest.mark.parametrize(
    ("typed", "groups", "others"),
    [
        (keywords.ReadKeywords, [ReadOptions], set()),
        (keywords.RunKeywords, [Options, ReadOptions, Resources], {"client", "linkage"}),
        (keywords.ExportKeywords, [Shape, ReadOptions, Resources], {"copy_input", "in_place"}),
        (
            keywords.AssignKeywords,
            [AssignOptions, Shape, ReadOptions, Resources],
            {"copy_input", "in_place", "strength"},
        ),
    ],
)
def test_every_option_has_a_typed_keyword(typed, groups, others):
    assert set(typed.__annotations__) == {field.name for group in groups for field in fields(group)} - others


def test_no_public_function_takes_untyped_options():
    public = [getattr(rsdask, name) for name in rsdask.__all__ if name != "plot_dendrogram"]
    public += [value for name, value in vars(rsdask.Hierarchy).items() if not name.startswith("_")]
    parameters = [
        one for each in filter(inspect.isfunction, public) for one in inspect.signature(each).parameters.values()
    ]
    assert {typing.get_origin(one.annotation) for one in parameters if one.kind == one.VAR_KEYWORD} == {typing.Unpack}
