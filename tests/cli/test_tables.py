import pytest

from torchdpp.cli.tables import inert


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("-5%", "-5%"),
        ("a,=1", "a,'=1"),
        ("a; =1", "a;' =1"),
        ("a\t+$B$2", "a\t'+$B$2"),
        ('a;"-cmd|x', "a;'\"-cmd|x"),
        ("a;-f(1);-2", "a;'-f(1);-2"),
        ("a\n- b\n@f(1)", "a\n- b\n'@f(1)"),
        ("[1,-2,-3]", "[1,-2,-3]"),
        ("thanks, @ann!", "thanks, @ann!"),
    ],
)
def test_only_what_a_spreadsheet_would_run_is_changed(text, expected):
    assert inert(text) == expected
