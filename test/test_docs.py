"""The reference pages list the whole public surface, and nothing that is gone."""

import re

import pytest
import yaml
from support import ROOT

import ppf_slam_ros
from ppf_slam_ros import cli
from ppf_slam_ros.config import read_parameters
from ppf_slam_ros.findings.finding import CAUSES
from ppf_slam_ros.inputs import roles
from ppf_slam_ros.inputs.detectors.settings import KEYS, FieldSettings
from ppf_slam_ros.observer.records import VERDICTS
from ppf_slam_ros.outputs.topics import BOUNDS_POINT, TOPICS
from ppf_slam_ros.parameters import PARAMETERS
from ppf_slam_ros.ros.launch_arguments import ARGUMENTS


def page(name):
    return (ROOT / "docs" / f"{name}.md").read_text("utf-8")


def first_column(name, heading):
    section = page(name).partition(f"\n## {heading}\n")[2].partition("\n## ")[0]
    return re.findall(r"^\| `([^`( ]+)", section, re.MULTILINE)


def parameter_row(p):
    default = p.default[0] if p.kind == "axes" and p.default != "auto" else p.default
    shown = str(default).lower() if p.kind == "bool" else f"{default:g}" if isinstance(default, float) else default
    default = f"`{shown}`" if shown not in ("", []) else "none"
    return f"| `{p.name}` | {default} | {p.unit} | {p.accepted} | {'yes' * p.live} | {p.description} |"


def test_parameters():
    rows = [line for line in page("parameters").splitlines() if line.startswith("| `")]
    assert rows == list(map(parameter_row, PARAMETERS.values()))


def test_inputs_and_outputs():
    assert [name.lstrip("/") for name in first_column("node", "Inputs")] == list(roles.TYPES)
    assert first_column("node", "Outputs") == [*(f"~/{topic}" for topic in TOPICS), "/tf", "/diagnostics"]
    for topic, type_name in TOPICS.items():
        assert f"| `~/{topic}` | {type_name.replace('/msg', '')} |" in page("node")
    assert all(name.rstrip("xyz") in page("node") for name in BOUNDS_POINT.names)


def test_detectors():
    assert first_column("detectors", "Known types") == [name.replace("/msg", "") for name in roles.TYPES["landmarks"]]
    keys = re.findall(r"^\| (`.*?) \|", page("detectors").partition("### sighting.fields")[2], re.MULTILINE)
    assert re.findall(r"\w+", " ".join(keys)) == list(KEYS)
    example = yaml.safe_load(re.search(r"```yaml\n(.*?)```", page("detectors"), re.DOTALL)[1])
    assert FieldSettings(example["/**"]["ros__parameters"]["sighting.fields"]).of("/rear/cones").keys() >= {"frame"}


@pytest.mark.node
def test_the_running_node_has_the_documented_topics_and_services(probe):
    probe.start(sighting__tag_size=0.1, reference__source="reference")  # with which all inputs are read

    def names(query):
        found = (name.replace(f"{probe.namespace}/", "") for name, _ in query("ppf_slam", probe.namespace))
        return {name.replace("ppf_slam/", "~/") for name in found if not re.search("parameter|rosout|type_desc", name)}

    probe.until(lambda: ("ppf_slam", probe.namespace) in probe.node.get_node_names_and_namespaces())
    for heading, query in (
        ("Inputs", probe.node.get_subscriber_names_and_types_by_node),
        ("Outputs", probe.node.get_publisher_names_and_types_by_node),
        ("Services", probe.node.get_service_names_and_types_by_node),
    ):
        assert probe.until(lambda query=query, heading=heading: names(query) == set(first_column("node", heading)))


def test_each_cause_of_a_finding_is_listed_once():
    assert first_column("findings", "Causes") == list(CAUSES)
    source = "".join(path.read_text("utf-8") for path in (ROOT / "ppf_slam_ros").rglob("*.py"))
    assert set(re.findall(r'(?:Claim|tell)\(\s*"(\w+)"', source)) <= set(CAUSES)


def test_verdicts():
    assert re.findall(r"^\| \d \| (\w+)", page("node"), re.MULTILINE) == list(VERDICTS)


def test_launch_arguments():
    assert first_column("node", "Launch files") == [*ARGUMENTS, "bag", "rate", "play_options", "keep_alive"]


def test_command_line_flags():
    commands = cli.parser()._subparsers._group_actions[0].choices
    for name, parser in commands.items():
        flags = [(action.option_strings or [action.metavar])[0] for action in parser._actions[1:]]
        assert sorted(first_column("command-line", f"ppf-slam {name}")) == sorted(flags)


@pytest.mark.parametrize("name", ["Slam", "Estimate", "Sightings"])
def test_python_api(name):
    members = {member for member in vars(getattr(ppf_slam_ros, name)) if not member.startswith("_")}
    assert set(first_column("python-api", name)) == members
    assert all(f"\n## {public}\n" in page("python-api") for public in ppf_slam_ros.__all__)


def test_the_examples_run(capsys, tmp_path):
    exec(re.search(r"```python\n(.*?)```", page("python-api"), re.DOTALL)[1], {})
    assert capsys.readouterr().out == "[1. 0. 0.] [4. 1. 0.]\n"
    for name, parameter in (("maps", "map.load"), ("first-robot", None), ("node", None)):
        (path := tmp_path / "example.yaml").write_text(re.search(r"```yaml\n(.*?)```", page(name), re.DOTALL)[1])
        assert ppf_slam_ros.Slam({parameter: path}).landmarks() if parameter else read_parameters(path, "robot1")


def test_links_lead_somewhere():
    for path in [ROOT / "README.md", *ROOT.glob("docs/*.md")]:
        for target in re.findall(r"\]\((?!http)([^)#]+)", path.read_text("utf-8")):
            assert (path.parent / target).exists(), f"{path.name}: {target}"


def test_the_source_files_that_the_docs_name_exist():
    files = [
        path.as_posix() for folder in ("ppf_slam_ros", "benchmarks", "launch") for path in (ROOT / folder).rglob("*")
    ]
    for path in ROOT.glob("docs/*.md"):
        for name in re.findall(r"`([\w/.]+\.py)`", path.read_text("utf-8")):
            assert name == "bringup_launch.py" or any(file.endswith(f"/{name}") for file in files), name  # Nav2's
