"""Settings as people type them, and where they come from."""

import json
from pathlib import Path

import pytest

from support.streams import stream
from tmussels.exceptions import InputError
from tmussels.io.configuration import from_client, parse_assignments, resolve_settings
from tmussels.mrd.header import parse_header
from tmussels.settings import DEFINITIONS, Settings, openrecon_parameters, read_setting, settings_help, settings_table


def header(**parameters):
    entries = "".join(
        f"<userParameterString><name>{name}</name><value>{value}</value></userParameterString>"
        for name, value in parameters.items()
    )
    xml = stream().xml
    return parse_header(xml.replace("</ismrmrdHeader>", f"<userParameters>{entries}</userParameters></ismrmrdHeader>"))


def configuration(**properties):
    entries = "".join(f'<property name="{name}" value="{value}"/>' for name, value in properties.items())
    return f"<configuration>{entries}</configuration>"


@pytest.mark.parametrize(
    ("typed", "expected"),
    [
        (" Method = LowRank ", {"method": "lowrank"}),
        ("\ufeffMETHOD=\u201clow-rank\u201d\u00a0", {"method": "lowrank"}),
        ("segments=8,0", {"segments": 8}),
        ("segments=Auto", {"segments": None}),
        ("filter=\uff15", {"filter": 5}),
        ("learn=10", {"learn": 10}),
        ("angles=111,25", {"angles": "111.25"}),
        ("angles=\u2212137.5\u00b0", {"angles": "-137.5"}),
        ("angles=Uniform 180", {"angles": "uniform180"}),
        ("angles=Tiny golden 7", {"angles": "tiny7"}),
        ("angles=Golden angle + 90 @ line", {"angles": "golden+90@line"}),
        ("scale=0,5", {"scale": 0.5}),
        ("sign=+1", {"sign": "plus"}),
        ("uncorrected=Yes", {"uncorrected": True}),
    ],
)
def test_as_people_type_them(typed, expected):
    assert parse_assignments([typed]) == expected


@pytest.mark.parametrize(
    ("typed", "message"),
    [
        ("metod=align", "did you mean method"),
        ("colour=red", "the settings are method, segments"),
        ("method=alignn", "did you mean align"),
        ("method", "NAME=VALUE"),
        ("segments=0", "1 to 32"),
        ("segments=2.5", "1 to 32"),
        ("spokes=nan", "1 to 65535"),
        ("spokes=1,000", "thousands"),
        ("spokes=1.000", "thousands"),
        ("spokes=2 1", "1 to 65535"),
        ("angles=180", "degrees"),
        ("angles=tiny0", "tiny1"),
        ("scale=-1", "positive"),
    ],
)
def test_mistakes_get_one_helpful_line(typed, message):
    with pytest.raises(InputError, match=message):
        parse_assignments([typed])


def test_users_text_stays_on_one_short_line():
    with pytest.raises(InputError) as raised:
        read_setting("method", "x\n" * 1000)
    assert "\n" not in str(raised.value)
    assert len(str(raised.value)) < 200


def test_settings_made_in_python_are_checked_and_read_back_from_their_text():
    settings = Settings(method="ALIGN", spokes=21, angles=111.25, scale=2, uncorrected=True)
    assert Settings(**settings.as_text()) == settings
    assert (settings.method, settings.scale) == ("align", 2.0)
    with pytest.raises(InputError, match="filter"):
        Settings(filter=100)


@pytest.mark.parametrize("count", range(1, 6))
def test_later_sources_win(count):
    sources = {
        "server": {"spokes": 11},
        "chain": configuration(spokes=12),
        "header": header(tmussels='{"spokes": 13}'),
        "client": '{"version": "1.1.0", "parameters": {"spokes": "14"}}',
        "command": {"spokes": 15},
    }
    given = {"header": header(), **dict(list(sources.items())[:count])}
    assert resolve_settings(**given).spokes == 10 + count


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_json_from_a_client(encoding):
    typed = {"Method": " None", "uncorrected": "True", "filter": 5.0, "stride": "", "sendOriginal": False}
    text = (json.dumps({"parameters": typed}) + "\0").encode(encoding)
    assert resolve_settings(header(), client=text) == Settings(method="none", uncorrected=True, filter=5)


def test_other_programs_parameters_are_ignored():
    foreign = header(segments="64", filter="hann", options="{broken")
    client = '{"parameters": {"config": "invertcontrast", "output": "dicom"}}'
    assert resolve_settings(foreign, client=client) == Settings()


def test_openrecon_parameters_in_the_header():
    assert resolve_settings(header(config="tmussels", method="align", other="1")).method == "align"


def test_a_near_miss_among_other_programs_parameters_gets_a_warning(caplog):
    assert resolve_settings(header(), client='{"metod": "none"}') == Settings()
    assert "did you mean method" in caplog.text


@pytest.mark.parametrize(
    ("source", "message"),
    [
        ({"chain": configuration(metod="none")}, "did you mean method"),
        ({"header": header(tmussels='{"metod": "none"}')}, "did you mean method"),
        ({"header": header(tmussels="method=none")}, "not valid JSON"),
        ({"header": header(tmussels="[1]")}, "JSON object"),
        ({"client": '{"method": "nothing"}'}, "method cannot be"),
        ({"client": '{"method": '}, "not valid JSON"),
    ],
)
def test_mistakes_in_what_is_addressed_to_us(source, message):
    with pytest.raises(InputError, match=message):
        resolve_settings(**{"header": header(), **source})


def test_only_our_part_of_a_whole_chain_counts():
    chain = f"""<configuration><stream>
        <gadget><property><name>method</name><value>pca</value></property></gadget>
        <external><execute name="other" type="python"/>{configuration(colour="red")}</external>
        <external><execute name="tmussels" type="python"/>{configuration(method="align")}</external>
    </stream></configuration>"""
    assert resolve_settings(header(), chain=chain) == Settings(method="align")
    assert resolve_settings(header(), chain='<?xml version="1.0"?>\n') == Settings()


def test_help_and_the_manual_come_from_the_definitions():
    assert all(f"  {name} " in settings_help() for name in DEFINITIONS)
    assert settings_table() in (Path(__file__).parents[1] / "docs" / "reference.md").read_text()


def test_openrecon_can_show_every_setting():
    parameters = openrecon_parameters()
    assert len(parameters) <= 14
    assert all(parameter["id"].isalnum() for parameter in parameters)
    assert Settings(**{item["id"]: item["default"] for item in parameters[1:]}) == Settings(
        scale="fit", output="integer"
    )


@pytest.mark.parametrize(
    ("text", "warned"), [('mine:\n{"method": "none"}', True), ('```json\n{\n"learn": 2}```', True), ("hello", False)]
)
def test_json_behind_other_text_is_not_dropped_in_silence(text, warned, caplog):
    assert from_client(text) == {}
    assert ("before its JSON" in caplog.text) == warned


@pytest.mark.parametrize("comment", ["// mine {", "# mine", '/* "a"\n*/', "% mine"])
def test_comments_in_json_keep_its_settings(comment, caplog):
    text = f'{comment}\n{{"parameters": {{"site": "a//b#c", "method": "none" // for now\n}}}}'
    assert resolve_settings(header(), client=text) == Settings(method="none") and not caplog.text


@pytest.mark.parametrize(
    "text",
    [
        "# mine\r\nmethod = align\r\n\r\nfilter: 3  # small\r\n",
        '{"version": "1.1.0", "parameters": {"config": "tmussels", "method": "align", "filter": 3}}',
        json.dumps({"version": 1, "settings": Settings(method="align", filter=3).as_text(), "frames": []}),
        '<configuration><property name="method" value="align"/><property name="filter" value="3"/></configuration>',
    ],
)
def test_settings_from_a_file_give_way_to_typed_ones(text, tmp_path):
    (path := tmp_path / "mine").write_text(text, "utf-8-sig")
    assert Settings(**parse_assignments(["filter=5", path])) == Settings(method="align", filter=5)


@pytest.mark.parametrize(
    ("text", "cause"), [("metod=none", "did you mean"), ("align", "NAME=VALUE"), (None, "No such")]
)
def test_a_wrong_file_of_settings_is_named(text, cause, tmp_path):
    if text:
        (tmp_path / "mine").write_text(text)
    with pytest.raises(InputError, match=f"mine: .*{cause}"):
        parse_assignments([tmp_path / "mine"])
