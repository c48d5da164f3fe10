"""A setting that was typed in another form than ours is taken, or else mentioned."""

import pytest

from tmussels.io.configuration import from_chain, from_client, from_file


@pytest.mark.parametrize(
    "text",
    [
        '<configuration><property name="method">none</property></configuration>',
        '<configuration><property name="method">\n  none\n</property></configuration>',
        '<configuration><property Name="method" Value="none"/></configuration>',
        '<configuration><property name="method"><value>none</value></property></configuration>',
        '<configuration><parameter name="method" value="none"/></configuration>',
        '<configuration><properties><property name="method" value="none"/></properties></configuration>',
        "<configuration><method>none</method></configuration>",
        '{"Parameters": {"Method": "none", "Config": "tmussels"}}',
        '{"version": 1, " parameters ": {"method": "none"}}',
        '{"Settings": {"method": "none"}}',
        '{"parameters": {"tmussels": {"method": "none"}}}',
        '{"method": "none"}',
    ],
)
def test_the_setting_is_taken(text, tmp_path, caplog):
    (tmp_path / "typed").write_text(text)
    assert from_chain(text) == from_file(tmp_path / "typed") == {"method": "none"} and not caplog.text


@pytest.mark.parametrize(
    ("text", "word"),
    [
        ('<configuration><property name="method" val="none"/></configuration>', "no value"),
        ('{"params": {"method": "none"}}', "ignoring 'params'"),
        ('{"parameters": [{"name": "method", "value": "none"}]}', "ignoring 'parameters'"),
        ('{"parameters": "{\\"method\\": \\"none\\"}"}', "ignoring 'parameters'"),
        ('{"method": "none", "parameters": {}}', "outside the parameters"),
    ],
)
def test_one_that_is_not_taken_is_mentioned(text, word, caplog):
    assert from_chain(text) == {} and word in caplog.text


@pytest.mark.parametrize("end", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("lines", [["# ours", "method = none"], ["// ours", '{"method": "none"}']])
def test_a_comment_ends_with_its_line(lines, end, tmp_path):
    (tmp_path / "typed").write_bytes(end.join(lines).encode())
    assert from_file(tmp_path / "typed") == {"method": "none"}


def test_other_programs_keep_their_own(caplog):
    gadget = '<configuration><stream><gadget><property name="a" value="b"/></gadget></stream></configuration>'
    assert from_chain(gadget) == from_client('{"parameters": {"colours": {"a": 1}}}') == {} and not caplog.text
    assert from_client('{"method": "none", "settings": {"a": 1}}') == {"method": "none"}
