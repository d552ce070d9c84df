import numpy as np
import pytest

from isacjax.io.link_spelling import parse_link, parse_pick


@pytest.mark.parametrize(
    ("text", "file", "variable", "transform"),
    [
        ("H.mat", "H.mat", None, None),
        ("Hd", None, "Hd", None),
        ("ctranspose", None, None, "ctranspose"),
        ("s.Hd, transpose", None, "s.Hd", "transpose"),
        (r"C:\My Data\run 1.MAT:s.Hd,conj", r"C:\My Data\run 1.MAT", "s.Hd", "conj"),
        ("a.mat,old/b, c.npy,conj", "a.mat,old/b, c.npy", None, "conj"),
        ("H.mat:s.mat", "H.mat", "s.mat", None),
        (":s.mat", None, "s.mat", None),
        (":conj,conj", None, "conj", "conj"),
        (":zeros", None, "zeros", None),
    ],
)
def test_spellings_parse_and_print_back(text, file, variable, transform):
    link = parse_link("bs_users", text)
    assert (link.file, link.variable, link.transform) == (file, variable, transform)
    assert parse_link("bs_users", str(link)) == link


def test_lists_of_indices_share_the_comma_with_options():
    link = parse_link("irs_users", "users=4,0-2,draw-axis=-1,draws=7")
    assert (link.rows.indices(), link.draw_axis, link.draws.indices()) == (
        [4, 0, 1, 2],
        "last",
        [7],
    )


@pytest.mark.parametrize(
    ("value", "indices", "single"),
    [(3, [3], True), (np.int64(0), [0], True), ([3], [3], False), (range(2), [0, 1], False)],
)
def test_python_picks(value, indices, single):
    pick = parse_pick("draws", value)
    assert (pick.indices(), pick.is_single) == (indices, single)


@pytest.mark.parametrize("value", [-1, 1.5, True, [], [0, -1], "", "2-1"])
def test_bad_picks(value):
    with pytest.raises(ValueError, match="draws must be"):
        parse_pick("draws", value)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "is empty"),
        ("H,ctranspos", "Did you mean 'ctranspose'"),
        ("H,users=1:3", "counted from 0"),
        ("H,targets=1", "unknown option of bs_users"),
        ("H,transpose,conj", "contradicts"),
        ("H,draw-axis=9", "axes count from 0"),
    ],
)
def test_mistakes(text, message):
    with pytest.raises(ValueError, match=message):
        parse_link("bs_users", text)
