"""What is inside a TOML string is text."""

import pytest

from jaxwalk._scenario.document import read_document

TEXT = "[" * 20 + "\xa0" + "." * 20


@pytest.mark.parametrize(
    ("typed", "meant"),
    [
        (f'"""\n{TEXT}\n"""', f"{TEXT}\n"),
        (f"'''it's\n{TEXT}''''", f"it's\n{TEXT}'"),
        (f'"""a \\""" "b"\\\n  {TEXT}"""', f'a """ "b"{TEXT}'),
        (f'"5\\" {TEXT}"', f'5" {TEXT}'),
    ],
)
def test_a_string_is_not_nesting_but_what_follows_it_is(typed, meant, tmp_path):
    path = tmp_path / "scenario.toml"
    path.write_text(f"title = {typed}\n", "utf-8")
    assert read_document(path) == {"title": meant}
    path.write_text(f"title = {typed}\nvalue = {'[' * 17}{']' * 17}", "utf-8")
    with pytest.raises(ValueError, match="past the limit of 16"):
        read_document(path)
